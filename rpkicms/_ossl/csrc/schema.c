/* Walks a schema and the bytes together. */
#include "der.h"

#define MAX_PICKS 8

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
    if (node->kind == DER_INTERVAL && node->span > 1 && tag == (SEQUENCE | CONSTRUCTED))
        return 1;
    return node->tag == 0 || node->tag == tag;
}

static int read_node(reader *r, const der_node *node, cursor *at, cursor limit, int depth, element *e);

static int read_fields(reader *r, const der_node *node, element e, int depth, element *ends)
{
    element field;

    for (const der_node *child = node + 1; child < node + node->span; child += child->span)
        if (!read_node(r, child, &e.body, e.body_end, depth + 1, ends != NULL ? ends++ : &field))
            return 0;
    return e.body == e.body_end || note(r, DER_LEFTOVER, node, e.body);
}

/* Where to keep the value that has this key, if the table picks it and has not met it yet. */
static element *place_for(const der_node *table, const element *key, element *picked)
{
    const der_node *pick = table + 1 + table[1].span;

    for (int i = 0; i < MAX_PICKS && pick < table + table->span; i++, pick += pick->span)
        if (pick->key_size == key->body_end - key->body && memcmp(pick->key, key->body, pick->key_size) == 0)
            return picked[i].start == NULL ? &picked[i] : NULL;
    return NULL;
}

/* A row begins with its key and ends with its value. A value that is picked is left for `read_picks`. */
static int read_row(reader *r, const der_node *table, cursor *at, cursor limit, int depth, element *picked)
{
    const der_node *row = table + 1, *last = row + row->span;
    element e, field, *place = NULL;

    if (!accepts(row, **at))
        return note(r, DER_UNEXPECTED, row, *at);
    if (!read_element(r, row, *at, limit, depth, &e))
        return 0;
    *at = e.end;
    for (const der_node *child = row + 1; child < last; child += child->span) {
        if (place != NULL && child + child->span == last && e.body < e.body_end && accepts(child, *e.body)) {
            if (!read_element(r, child, e.body, e.body_end, depth + 1, place))
                return 0;
            e.body = place->end;
            put_absent(r, child);
        } else if (!read_node(r, child, &e.body, e.body_end, depth + 1, &field)) {
            return 0;
        } else if (child == row + 1) {
            place = place_for(table, &field, picked);
        }
    }
    return e.body == e.body_end || note(r, DER_LEFTOVER, row, e.body);
}

static int read_picks(reader *r, const der_node *table, const element *picked, int depth)
{
    const der_node *pick = table + 1 + table[1].span;
    element e;

    for (int i = 0; i < MAX_PICKS && pick < table + table->span; i++, pick += pick->span) {
        cursor at = picked[i].start;

        if (at == NULL) {
            put_absent(r, pick);
            apply_checks(r, pick, NULL, 0);
        } else if (!read_node(r, pick, &at, picked[i].end, depth, &e)) {
            return 0;
        }
    }
    return 1;
}

static int read_list(reader *r, const der_node *node, const element *e, int depth)
{
    const der_node *item = node + 1;
    int is_table = node->span > 1 + item->span;
    size_t pack = r->used, header;
    cursor at = e->body, previous = NULL;
    element member, picked[MAX_PICKS];
    interval before;
    uint32_t count = 0;

    before.sound = 0;
    if (is_table)
        memset(picked, 0, sizeof picked);
    if (node->flags & DER_PACKED)
        put_header(r, 's', 0);
    header = r->used;
    put_header(r, '(', 0);
    while (at < e->body_end) {
        cursor start = at;

        if (++count > node->most)
            return note(r, DER_TOO_MANY, node, e->start);
        if (item->width != 1)
            put_header(r, '(', item->width);
        if (is_table ? !read_row(r, node, &at, e->body_end, depth + 1, picked)
                     : !read_node(r, item, &at, e->body_end, depth + 1, &member))
            return 0;
        if (node->flags & DER_SORTED)
            check_order(r, node, previous, start, at);
        if (!is_table && item->kind == DER_INTERVAL && r->latest.sound) {
            if (before.sound)
                check_neighbours(r, item, &member, &before);
            before = r->latest;
        }
        previous = start;
    }
    mend_header(r, header, '(', count);
    if (node->flags & DER_PACKED)
        mend_header(r, pack, 's', (uint32_t)(r->used - header));
    apply_checks(r, node, e, count);
    return !is_table || read_picks(r, node, picked, depth + 2);
}

static int read_contents(reader *r, const der_node *node, const element *e, int depth)
{
    element ends[2];
    int64_t seconds;

    switch (node->kind) {
    case DER_PRIMITIVE:
        if (!check_primitive(r, node, node->type, e))
            return 0;
        if (node->type == INTEGER && (node->capture == DER_VALUE || node->check_count > 0)
            && e->body_end - e->body > MAX_NUMBER_OCTETS)
            return note(r, DER_TOO_BIG, node, e->start);
        if (node->capture == DER_VALUE)
            put_integer(r, e->body, e->body_end);
        else if (node->capture == DER_KEY_ID) /* of a bit string, so there is a count of unused bits to pass over */
            put_digest(r, rpki_sha1, e->body + 1, e->body_end);
        return 1;
    case DER_TIME:
        if (!read_time(r, node, e, &seconds))
            return 0;
        if (node->capture == DER_VALUE)
            put_seconds(r, seconds);
        return 1;
    case DER_INTERVAL:
        if (*e->start == node->tag)
            return check_primitive(r, node, node->type, e) && read_interval(r, node, e, e, e);
        return read_fields(r, node, *e, depth, ends) && read_interval(r, node, e, &ends[0], &ends[1]);
    case DER_SEQUENCE:
        return read_fields(r, node, *e, depth, NULL);
    case DER_ANY:
        return check_any(r, node, e, depth);
    default:
        return 1;
    }
}

/* Moves `at` past the element, and describes it in `e` unless it is absent. */
static int read_node(reader *r, const der_node *node, cursor *at, cursor limit, int depth, element *e)
{
    if (*at == limit || !accepts(node, **at)) {
        if (node->flags & DER_OPTIONAL) {
            put_absent(r, node);
            apply_checks(r, node, NULL, 0);
            return 1;
        }
        if (*at < limit && node->kind == DER_PRIMITIVE && **at == (node->tag | CONSTRUCTED))
            note(r, DER_INDEFINITE, node, *at);
        return note(r, *at == limit ? DER_MISSING : DER_UNEXPECTED, node, *at);
    }
    if (node->kind == DER_CHOICE) {
        int tag = **at, taken = 0;

        for (const der_node *child = node + 1; child < node + node->span; child += child->span)
            if (taken || !accepts(child, tag))
                put_absent(r, child);
            else if (!(taken = read_node(r, child, at, limit, depth, e)))
                return 0;
        return 1;
    }

    if (!read_element(r, node, *at, limit, depth, e))
        return 0;
    *at = e->end;
    if (node->capture == DER_WHOLE)
        put_bytes(r, e->start, e->end);
    else if (node->capture == DER_BODY)
        put_bytes(r, e->body, e->body_end);
    if (node->kind == DER_LIST)
        return read_list(r, node, e, depth);
    if (!read_contents(r, node, e, depth))
        return 0;
    if (node->check_count > 0)
        apply_checks(r, node, e, 0);
    if (node->flags & DER_SHA256)
        put_digest(r, rpki_sha256, e->body, e->body_end);
    return 1;
}

int der_read(const der_node *schema, const unsigned char *data, size_t size, der_report *report)
{
    reader r = {.schema = schema, .data = data, .out = report->out, .room = report->room, .report = report};
    cursor at = data;
    element e;

    report->count = 0;
    put_header(&r, '(', schema->width);
    if (!read_node(&r, schema, &at, data + size, 1, &e))
        return DER_STOPPED;
    if (at != data + size)
        note(&r, DER_TRAILING, schema, at);
    if (r.failed)
        return DER_FAULT;
    if (r.overflowed)
        return DER_STOPPED;
    report->needed = r.used;
    if (r.used > r.room)
        return DER_NO_ROOM;
    return report->count > 0 ? DER_FLAWED : DER_CLEAN;
}
