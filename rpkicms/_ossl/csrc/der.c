/* X.690: tags, lengths, and the one DER form of each type. */
#include "der.h"

/* Problems */

static der_finding *record(reader *r, int problem, const der_node *node, int check, cursor where)
{
    der_report *report = r->report;
    int index = (int)(node - r->schema), i;

    for (i = 0; i < report->count; i++)
        if (report->found[i].problem == problem && report->found[i].node == index && report->found[i].check == check)
            return NULL;
    if (i == (int)(sizeof report->found / sizeof *report->found)) {
        r->overflowed = 1;
        return NULL;
    }
    report->found[i] = (der_finding){problem, index, check, (size_t)(where - r->data), 0, 0, 0};
    return &report->found[report->count++];
}

int note(reader *r, int problem, const der_node *node, cursor where)
{
    record(r, problem, node, 0, where);
    return 0;
}

int breach(reader *r, const der_node *node, const der_check *check, const element *e, uint32_t count)
{
    der_finding *finding = record(r, DER_BREACH, node, (int)(check - node->checks), e != NULL ? e->start : r->data);

    if (finding != NULL && e != NULL) {
        finding->body = (size_t)(e->body - r->data);
        finding->end = (size_t)(e->end - r->data);
        finding->count = count;
    }
    return 0;
}

/* Tags and lengths. `at` is before `limit`. */

int read_element(reader *r, const der_node *node, cursor at, cursor limit, int depth, element *e)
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

int read_time(reader *r, const der_node *node, const element *e, int64_t *seconds)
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

int check_primitive(reader *r, const der_node *node, int type, const element *e)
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
void check_order(reader *r, const der_node *node, cursor previous, cursor at, cursor end)
{
    if (previous != NULL && memcmp(previous, at, (size_t)(at - previous < end - at ? at - previous : end - at)) > 0)
        note(r, DER_UNSORTED, node, at);
}

int check_any(reader *r, const der_node *node, const element *e, int depth)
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
