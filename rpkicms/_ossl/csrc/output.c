/*
 * The captured values come out as one tuple in the oldest subset of Python's marshal format (None, int, bytes,
 * tuple), which Python turns into objects in a single call. Input bytes only ever appear there behind a length
 * that this file wrote. Past `room` it only counts, so that the caller learns how much to offer.
 */
#include "der.h"

static void put(reader *r, const void *bytes, size_t size)
{
    if (r->used + size <= r->room)
        memcpy(r->out + r->used, bytes, size);
    r->used += size;
}

void put_header(reader *r, char type, uint32_t n)
{
    unsigned char header[] = {(unsigned char)type, n & 255, (n >> 8) & 255, (n >> 16) & 255, n >> 24};

    put(r, header, sizeof header);
}

/* Rewrites the header that was put at this place, now that its number is known. */
void mend_header(reader *r, size_t at, char type, uint32_t n)
{
    size_t after = r->used;

    r->used = at;
    put_header(r, type, n);
    r->used = after;
}

void put_bytes(reader *r, cursor from, cursor to)
{
    put_header(r, 's', (uint32_t)(to - from));
    put(r, from, (size_t)(to - from));
}

void put_digest(reader *r, const EVP_MD *kind, cursor from, cursor to)
{
    unsigned char digest[EVP_MAX_MD_SIZE];
    unsigned size = 0;

    if (kind != NULL && enter_libcrypto()) {
        if (!EVP_Digest(from, (size_t)(to - from), digest, &size, kind, NULL))
            size = 0;
        leave_libcrypto();
    }
    if (size == 0)
        r->failed = 1;
    put_bytes(r, digest, digest + size);
}

void put_absent(reader *r, const der_node *node)
{
    for (int i = 0; i < node->width; i++)
        put(r, "N", 1);
}

/* From big-endian two's complement, at most MAX_NUMBER_OCTETS long, to a sign and 15-bit digits. */
void put_integer(reader *r, cursor from, cursor to)
{
    unsigned char digits[2 * (MAX_NUMBER_OCTETS * 8 / 15 + 2)];
    uint32_t negative = *from >> 7, carry = negative, bits = 0, held = 0, count = 0;

    while (to - from > 1 && from[0] == 0 && from[1] < 0x80)
        from++;
    if (to - from <= 4) { /* Python has a cheaper form for these */
        for (bits = 0 - negative; from < to; from++)
            bits = bits << 8 | *from;
        put_header(r, 'i', bits);
        return;
    }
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

void put_seconds(reader *r, int64_t seconds)
{
    unsigned char octets[8];

    for (int i = 0; i < 8; i++)
        octets[i] = ((uint64_t)seconds >> (56 - 8 * i)) & 255;
    put_integer(r, octets, octets + 8);
}
