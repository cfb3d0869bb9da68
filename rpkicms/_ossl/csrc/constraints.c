/* The constraints that a schema declares. Which rule each stands for is known only to Python. */
#include "der.h"

#define LAST (DER_NUMBER_OCTETS - 1)

/* An INTEGER that is too long becomes the greatest or the least number, which no bound reaches. */
static number number_of(const element *e)
{
    cursor from = e->body;
    unsigned char sign = *from < 0x80 ? 0 : 255;
    number n;

    while (from < e->body_end && *from == sign)
        from++;
    if (e->body_end - from > LAST) {
        memset(n.octets, sign ^ 255, sizeof n.octets);
        n.octets[0] ^= 0x80;
        return n;
    }
    memset(n.octets, sign, sizeof n.octets);
    memcpy(n.octets + sizeof n.octets - (e->body_end - from), from, (size_t)(e->body_end - from));
    return n;
}

static int compare(const unsigned char *first, const unsigned char *second)
{
    return first[0] != second[0] ? (signed char)first[0] - (signed char)second[0] : memcmp(first + 1, second + 1, LAST);
}

static int is_between(const number *low, const number *high, const der_check *check)
{
    return compare(low->octets, check->values) >= 0 && compare(high->octets, check->values + DER_NUMBER_OCTETS) <= 0;
}

static int is_one_of(const element *e, const der_check *check)
{
    for (cursor at = check->values; at < check->values + check->size; at += 1 + *at)
        if (*at == e->body_end - e->body && memcmp(at + 1, e->body, *at) == 0)
            return 1;
    return 0;
}

static int holds(const der_check *check, const element *e, uint32_t count)
{
    number n;

    if (e == NULL)
        return check->kind != DER_PRESENT;
    switch (check->kind) {
    case DER_ABSENT:
        return 0;
    case DER_ONE_OF:
        return is_one_of(e, check);
    case DER_NONE_OF:
        return !is_one_of(e, check);
    case DER_BETWEEN:
        n = number_of(e);
        return is_between(&n, &n, check);
    case DER_COUNT:
        return count >= check->least && count <= check->most;
    case DER_SIZE:
        return e->body_end - e->body >= (ptrdiff_t)check->least && e->body_end - e->body <= (ptrdiff_t)check->most;
    default:
        return 1;
    }
}

void apply_checks(reader *r, const der_node *node, const element *e, uint32_t count)
{
    for (const der_check *check = node->checks; check < node->checks + node->check_count; check++)
        if (!holds(check, e, count))
            breach(r, node, check, e, count);
}

/* Intervals: an INTEGER, the leading bits of an address, or a range between two of either (RFC 3779) */

static void fail(reader *r, const der_node *node, int kind, const element *e, uint32_t count)
{
    for (int i = 0; i < node->check_count; i++)
        if (node->checks[i].kind == kind)
            breach(r, node, &node->checks[i], e, count);
}

static uint32_t bit_count(const element *e)
{
    return 8 * (uint32_t)(e->body_end - e->body - 1) - *e->body;
}

static int last_bit(const element *e)
{
    return bit_count(e) > 0 ? e->body_end[-1] >> *e->body & 1 : -1;
}

/* The bits must fit in `width`. What they leave open is filled with `fill`, which is 0 or 255. */
static number address_of(const element *e, int width, unsigned char fill)
{
    size_t size = (size_t)(e->body_end - e->body - 1);
    unsigned char unused = (unsigned char)((1 << *e->body) - 1);
    number n = {{0}};
    unsigned char *at = n.octets + sizeof n.octets - width / 8;

    memset(at, fill, (size_t)width / 8);
    memcpy(at, e->body + 1, size);
    if (size > 0)
        at[size - 1] = (at[size - 1] & ~unused) | (fill & unused);
    return n;
}

/* Whether the ends differ just in a run of last bits, which are all 0 in the one and all 1 in the other. */
static int is_prefix(const interval *range)
{
    int varying = 0;

    for (int i = 0; i <= LAST; i++) {
        unsigned differ = range->low.octets[i] ^ range->high.octets[i];

        if ((varying ? differ != 255 : differ & (differ + 1)) || (range->low.octets[i] & differ))
            return 0;
        varying = differ != 0;
    }
    return 1;
}

static int read_numbers(reader *r, const der_node *node, const element *e, const element *low, const element *high)
{
    interval *range = &r->latest;

    if (low->body_end - low->body > MAX_NUMBER_OCTETS || high->body_end - high->body > MAX_NUMBER_OCTETS)
        return note(r, DER_TOO_BIG, node, e->start);
    *range = (interval){number_of(low), number_of(high), 1};
    if (low != high && compare(range->low.octets, range->high.octets) >= 0)
        range->sound = 0, fail(r, node, DER_UPWARD, e, 0);
    for (int i = 0; range->sound && i < node->check_count; i++)
        if (node->checks[i].kind == DER_WITHIN && !is_between(&range->low, &range->high, &node->checks[i]))
            range->sound = breach(r, node, &node->checks[i], e, 0);
    put_integer(r, low->body, low->body_end);
    put_integer(r, high->body, high->body_end);
    return 1;
}

/* `low` and `high` are sound primitives, and are both `e` unless that is a range. */
int read_interval(reader *r, const der_node *node, const element *e, const element *low, const element *high)
{
    interval *range = &r->latest;

    if (node->type == INTEGER)
        return read_numbers(r, node, e, low, high);
    if (bit_count(low) > node->most || bit_count(high) > node->most) {
        fail(r, node, DER_FITS, e, bit_count(bit_count(low) > node->most ? low : high));
        return 0;
    }
    *range = (interval){address_of(low, (int)node->most, 0), address_of(high, (int)node->most, 255), 1};
    if (low != high) {
        if (compare(range->low.octets, range->high.octets) > 0)
            range->sound = 0, fail(r, node, DER_UPWARD, e, 0);
        else if (is_prefix(range))
            fail(r, node, DER_NO_PREFIX, e, 0);
        else if (last_bit(low) == 0 || last_bit(high) == 1)
            fail(r, node, DER_TRIMMED, e, 0);
    }
    put_integer(r, range->low.octets, range->low.octets + sizeof range->low.octets);
    put_integer(r, range->high.octets, range->high.octets + sizeof range->high.octets);
    return 1;
}

/* The latest interval, which was read from `e`, against the sound one before it in its list. */
void check_neighbours(reader *r, const der_node *node, const element *e, const interval *previous)
{
    const unsigned char *low = r->latest.low.octets;
    number after = previous->high;

    for (int i = LAST; i >= 0 && ++after.octets[i] == 0; i--)
        continue;
    if (compare(low, previous->low.octets) < 0)
        fail(r, node, DER_ASCENDING, e, 0);
    else if (compare(low, after.octets) < 0)
        fail(r, node, DER_DISJOINT, e, 0);
    else if (compare(low, after.octets) == 0)
        fail(r, node, DER_APART, e, 0);
}
