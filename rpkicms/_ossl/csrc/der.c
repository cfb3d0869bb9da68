/*
 * A strict DER reader driven by a schema. It knows X.690 and nothing of RPKI: it reports what it finds,
 * and Python decides what that means. It allocates nothing.
 *
 * The captured values come out as one tuple in the oldest subset of Python's marshal format (None, int,
 * bytes, tuple), which Python turns into objects in a single call. Input bytes only ever appear there
 * behind a length that this file wrote.
 */
#include "binding.h"

#include <string.h>

#define MAX_DEPTH 32
#define MAX_NUMBER_OCTETS 128 /* of an OID, or of an INTEGER that Python is to compute with */
#define CONSTRUCTED 0x20

enum {
    BOOLEAN = 1, INTEGER, BIT_STRING, OCTET_STRING, NULL_TYPE, OID, ENUMERATED = 10, UTF8_STRING = 12,
    SEQUENCE = 16, SET, PRINTABLE_STRING = 19, IA5_STRING = 22, UTC_TIME, GENERALIZED_TIME, VISIBLE_STRING = 26
};

typedef const unsigned char *cursor;

typedef struct {
    const der_node *schema;
    cursor data;
    unsigned char *out;
    size_t room, used;
    der_report *report;
    int overflowed;
} reader;

typedef struct {
    cursor start, body, body_end, end; /* `end` is past the end-of-contents octets, if any */
} element;

/* Problems */

/* Records a problem once for each node. Returns 0, so that a caller can stop with it. */
static int note(reader *r, int problem, const der_node *node, cursor where)
{
    der_report *report = r->report;
    int index = (int)(node - r->schema), i;

    for (i = 0; i < report->count; i++)
        if (report->found[i].problem == problem && report->found[i].node == index)
            return 0;
    if (i == (int)(sizeof report->found / sizeof *report->found)) {
        r->overflowed = 1;
        return 0;
    }
    report->found[i].problem = problem;
    report->found[i].node = index;
    report->found[i].offset = (size_t)(where - r->data);
    report->count++;
    return 0;
}

/* Output. Past `room` it only counts, so that the caller learns how much to offer. */

static void put(reader *r, const void *bytes, size_t size)
{
    if (r->used + size <= r->room)
        memcpy(r->out + r->used, bytes, size);
    r->used += size;
}

static void put_header(reader *r, char type, uint32_t n)
{
    unsigned char header[] = {(unsigned char)type, n & 255, (n >> 8) & 255, (n >> 16) & 255, n >> 24};

    put(r, header, sizeof header);
}

static void put_bytes(reader *r, cursor from, cursor to)
{
    put_header(r, 's', (uint32_t)(to - from));
    put(r, from, (size_t)(to - from));
}

static void put_absent(reader *r, const der_node *node)
{
    for (int i = 0; i < node->width; i++)
        put(r, "N", 1);
}

/* From big-endian two's complement, at most MAX_NUMBER_OCTETS long, to a sign and 15-bit digits. */
static void put_integer(reader *r, cursor from, cursor to)
{
    unsigned char digits[2 * (MAX_NUMBER_OCTETS * 8 / 15 + 2)];
    uint32_t negative = *from >> 7, carry = negative, bits = 0, held = 0, count = 0;

    while (to > from || bits != 0) {
        if (to > from) {
            carry += *--to ^ (negative ? 255 : 0);
            bits |= (carry & 255) << held;
            carry >>= 8;
            held += 8;
            if (held < 15)
                continue;
            held -= 15;
        }
        digits[2 * count] = bits & 255;
        digits[2 * count++ + 1] = (bits >> 8) & 127;
        bits >>= 15;
    }
    while (count > 0 && digits[2 * count - 2] == 0 && digits[2 * count - 1] == 0)
        count--;
    put_header(r, 'l', negative ? 0 - count : count);
    put(r, digits, 2 * count);
}

static void put_seconds(reader *r, int64_t seconds)
{
    unsigned char octets[8];

    for (int i = 0; i < 8; i++)
        octets[i] = ((uint64_t)seconds >> (56 - 8 * i)) & 255;
    put_integer(r, octets, octets + 8);
}

/* Tags and lengths. `at` is before `limit`. */

static int read_element(reader *r, const der_node *node, cursor at, cursor limit, int depth, element *e)
{
    size_t length;

    if (depth > MAX_DEPTH)
        return note(r, DER_TOO_DEEP, node, at);
    if ((*at & ~CONSTRUCTED) == 0)
        return note(r, DER_UNEXPECTED, node, at);
    e->start = at;
    if ((*at++ & 31) == 31) {
        if (at < limit && (*at < 31 || *at == 0x80))
            note(r, DER_LONG_FORM, node, e->start);
        while (at < limit && *at++ >= 0x80)
            if (at - e->start > 4)
                return note(r, DER_TOO_BIG, node, e->start);
    }
    if (at == limit)
        return note(r, DER_TRUNCATED, node, e->start);
    length = *at++;

    if (length == 0x80) {
        element inner;

        if (!(*e->start & CONSTRUCTED))
            return note(r, DER_UNEXPECTED, node, e->start);
        note(r, DER_INDEFINITE, node, e->start);
        for (e->body = at; limit - at >= 2 && (at[0] != 0 || at[1] != 0); at = inner.end)
            if (!read_element(r, node, at, limit, depth + 1, &inner))
                return 0;
        if (limit - at < 2)
            return note(r, DER_TRUNCATED, node, e->start);
        e->body_end = at;
        e->end = at + 2;
        return 1;
    }
    if (length > 0x80) {
        size_t octets = length - 0x80;

        if (octets > (size_t)(limit - at))
            return note(r, DER_TRUNCATED, node, e->start);
        if (*at == 0 || (octets == 1 && *at < 0x80))
            note(r, DER_LONG_FORM, node, e->start);
        for (length = 0; octets > 0; octets--) {
            if (length >> 23)
                return note(r, DER_TRUNCATED, node, e->start);
            length = length << 8 | *at++;
        }
    }
    if (length > (size_t)(limit - at))
        return note(r, DER_TRUNCATED, node, e->start);
    e->body = at;
    e->end = e->body_end = at + length;
    return 1;
}

/* Contents */

static int is_utf8(cursor at, cursor end)
{
    static const uint32_t least[] = {0, 0x80, 0x800, 0x10000};

    while (at < end) {
        uint32_t point = *at++;
        int more = point >= 0xf0 ? 3 : point >= 0xe0 ? 2 : 1;

        if (point < 0x80)
            continue;
        if (point < 0xc0 || point > 0xf4 || end - at < more)
            return 0;
        point &= 0x3fu >> more;
        for (int i = 0; i < more; i++) {
            if ((*at & 0xc0) != 0x80)
                return 0;
            point = point << 6 | (*at++ & 0x3f);
        }
        if (point < least[more] || point > 0x10ffff || (point >= 0xd800 && point <= 0xdfff))
            return 0;
    }
    return 1;
}

static int in_alphabet(int type, unsigned char c)
{
    if (type == IA5_STRING)
        return c < 0x80;
    if (type == VISIBLE_STRING)
        return c >= ' ' && c <= '~';
    return ((c | 0x20) >= 'a' && (c | 0x20) <= 'z') || (c >= '0' && c <= '9')
        || (c != 0 && strchr(" '()+,-./:=?", c) != NULL);
}

static int read_time(reader *r, const der_node *node, const element *e, int64_t *seconds)
{
    static const int days_before[] = {0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365};
    int pairs = *e->start == UTC_TIME ? 6 : 7, fields[7], *f = fields + pairs - 5, year, leap, past;
    int64_t days;

    if (e->body_end - e->body != 2 * pairs + 1 || e->body_end[-1] != 'Z')
        return note(r, DER_BAD_TIME, node, e->start);
    for (int i = 0; i < pairs; i++) {
        unsigned tens = e->body[2 * i] - (unsigned)'0', ones = e->body[2 * i + 1] - (unsigned)'0';

        if (tens > 9 || ones > 9)
            return note(r, DER_BAD_TIME, node, e->start);
        fields[i] = (int)(10 * tens + ones);
    }
    year = pairs == 7 ? 100 * fields[0] + fields[1] : fields[0] + (fields[0] < 50 ? 2000 : 1900);
    leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    if (year == 0 || f[0] < 1 || f[0] > 12 || f[1] < 1 || f[2] > 23 || f[3] > 59 || f[4] > 59
        || f[1] > days_before[f[0]] - days_before[f[0] - 1] + (leap && f[0] == 2))
        return note(r, DER_BAD_TIME, node, e->start);
    if ((node->flags & DER_X509_TIME) && pairs == 7 && year >= 1950 && year < 2050)
        note(r, DER_TIME_TYPE, node, e->start);
    past = year - 1;
    days = 365 * past + past / 4 - past / 100 + past / 400 - 719162 /* from year 1 to 1970 */
        + days_before[f[0] - 1] + (leap && f[0] > 2) + f[1] - 1;
    *seconds = days * 86400 + f[2] * 3600 + f[3] * 60 + f[4];
    return 1;
}

static int check_primitive(reader *r, const der_node *node, int type, const element *e)
{
    cursor at = e->body, end = e->body_end;
    ptrdiff_t size = end - at;
    int64_t unused;

    switch (type) {
    case BOOLEAN:
        if (size != 1 || (*at != 0 && *at != 255))
            note(r, DER_NOT_MINIMAL, node, e->start);
        break;
    case NULL_TYPE:
        if (size != 0)
            note(r, DER_NOT_MINIMAL, node, e->start);
        break;
    case INTEGER:
    case ENUMERATED:
        if (size == 0)
            return note(r, DER_NO_CONTENTS, node, e->start);
        if (size > 1 && ((at[0] == 0 && at[1] < 0x80) || (at[0] == 255 && at[1] >= 0x80)))
            note(r, DER_NOT_MINIMAL, node, e->start);
        break;
    case OID:
        if (size == 0 || end[-1] >= 0x80)
            return note(r, DER_NO_CONTENTS, node, e->start);
        if (size > MAX_NUMBER_OCTETS)
            return note(r, DER_TOO_BIG, node, e->start);
        for (; at < end; at++)
            if (*at == 0x80 && (at == e->body || at[-1] < 0x80))
                note(r, DER_NOT_MINIMAL, node, e->start);
        break;
    case BIT_STRING:
        if (size == 0 || *at > 7 || (size == 1 && *at != 0))
            return note(r, DER_BAD_BITS, node, e->start);
        if (end[-1] & ((1 << *at) - 1))
            note(r, DER_SPARE_BITS, node, e->start);
        break;
    case UTF8_STRING:
        if (!is_utf8(at, end))
            note(r, DER_ALPHABET, node, e->start);
        break;
    case PRINTABLE_STRING:
    case IA5_STRING:
    case VISIBLE_STRING:
        while (at < end && in_alphabet(type, *at))
            at++;
        if (at < end)
            note(r, DER_ALPHABET, node, e->start);
        break;
    case UTC_TIME:
    case GENERALIZED_TIME:
        return read_time(r, node, e, &unused);
    case SEQUENCE:
    case SET:
        return note(r, DER_UNEXPECTED, node, e->start);
    }
    return 1;
}

/* Two neighbours in a SET OF: one is [previous, at), the other [at, end). */
static void check_order(reader *r, const der_node *node, cursor previous, cursor at, cursor end)
{
    if (previous != NULL && memcmp(previous, at, (size_t)(at - previous < end - at ? at - previous : end - at)) > 0)
        note(r, DER_UNSORTED, node, at);
}

static int check_any(reader *r, const der_node *node, const element *e, int depth)
{
    int tag = *e->start, universal = tag < 0x40;
    cursor previous = NULL;
    element inner;

    if (!(tag & CONSTRUCTED))
        return !universal || check_primitive(r, node, tag, e);
    if (universal && tag != (SEQUENCE | CONSTRUCTED) && tag != (SET | CONSTRUCTED))
        note(r, DER_INDEFINITE, node, e->start);
    for (cursor at = e->body; at < e->body_end; previous = at, at = inner.end) {
        if (!read_element(r, node, at, e->body_end, depth + 1, &inner) || !check_any(r, node, &inner, depth + 1))
            return 0;
        if (tag == (SET | CONSTRUCTED))
            check_order(r, node, previous, at, inner.end);
    }
    return 1;
}

/* Schemas */

static int accepts(const der_node *node, int tag)
{
    if (node->kind == DER_CHOICE) {
        for (const der_node *child = node + 1; child < node + node->span; child += child->span)
            if (accepts(child, tag))
                return 1;
        return 0;
    }
    if (node->kind == DER_TIME && node->tag == 0)
        return tag == UTC_TIME || tag == GENERALIZED_TIME;
    return node->tag == 0 || node->tag == tag;
}

static int read_node(reader *r, const der_node *node, cursor *at, cursor limit, int depth);

static int read_list(reader *r, const der_node *node, const element *e, int depth)
{
    const der_node *item = node + 1;
    size_t header = r->used, after;
    cursor at = e->body, previous = NULL;
    uint32_t count = 0;

    put_header(r, '(', 0);
    while (at < e->body_end) {
        cursor start = at;

        if (++count > node->most)
            return note(r, DER_TOO_MANY, node, e->start);
        if (item->width != 1)
            put_header(r, '(', item->width);
        if (!read_node(r, item, &at, e->body_end, depth + 1))
            return 0;
        if (node->flags & DER_SORTED)
            check_order(r, node, previous, start, at);
        previous = start;
    }
    after = r->used;
    r->used = header;
    put_header(r, '(', count);
    r->used = after;
    return 1;
}

static int read_node(reader *r, const der_node *node, cursor *at, cursor limit, int depth)
{
    const der_node *child, *last = node + node->span;
    int64_t seconds;
    element e;

    if (*at == limit || !accepts(node, **at)) {
        if (node->flags & DER_OPTIONAL) {
            put_absent(r, node);
            return 1;
        }
        if (*at < limit && node->kind == DER_PRIMITIVE && **at == (node->tag | CONSTRUCTED))
            note(r, DER_INDEFINITE, node, *at);
        return note(r, *at == limit ? DER_MISSING : DER_UNEXPECTED, node, *at);
    }
    if (node->kind == DER_CHOICE) {
        int tag = **at, taken = 0;

        for (child = node + 1; child < last; child += child->span)
            if (taken || !accepts(child, tag))
                put_absent(r, child);
            else if (!(taken = read_node(r, child, at, limit, depth)))
                return 0;
        return 1;
    }

    if (!read_element(r, node, *at, limit, depth, &e))
        return 0;
    *at = e.end;
    if (node->capture == DER_WHOLE)
        put_bytes(r, e.start, e.end);
    else if (node->capture == DER_BODY)
        put_bytes(r, e.body, e.body_end);

    switch (node->kind) {
    case DER_PRIMITIVE:
        if (!check_primitive(r, node, node->type, &e))
            return 0;
        if (node->capture == DER_VALUE) {
            if (e.body_end == e.body || e.body_end - e.body > MAX_NUMBER_OCTETS)
                return note(r, DER_TOO_BIG, node, e.start);
            put_integer(r, e.body, e.body_end);
        }
        return 1;
    case DER_TIME:
        if (!read_time(r, node, &e, &seconds))
            return 0;
        if (node->capture == DER_VALUE)
            put_seconds(r, seconds);
        return 1;
    case DER_SEQUENCE:
        for (child = node + 1; child < last; child += child->span)
            if (!read_node(r, child, &e.body, e.body_end, depth + 1))
                return 0;
        return e.body == e.body_end || note(r, DER_LEFTOVER, node, e.body);
    case DER_LIST:
        return read_list(r, node, &e, depth);
    case DER_ANY:
        return check_any(r, node, &e, depth);
    default:
        return 1;
    }
}

int der_read(const der_node *schema, const unsigned char *data, size_t size,
             unsigned char *out, size_t room, der_report *report)
{
    reader r = {.schema = schema, .data = data, .out = out, .room = room, .report = report};
    cursor at = data;

    report->count = 0;
    put_header(&r, '(', schema->width);
    if (!read_node(&r, schema, &at, data + size, 1))
        return DER_STOPPED;
    if (at != data + size)
        note(&r, DER_TRAILING, schema, at);
    if (r.overflowed)
        return DER_STOPPED;
    report->needed = r.used;
    if (r.used > room)
        return DER_NO_ROOM;
    return report->count > 0 ? DER_FLAWED : DER_CLEAN;
}
