/*
 * The inside of the DER reader, which a schema from Python drives. It knows X.690, and the few kinds of constraint
 * that a schema can declare. It reports what it finds, and Python decides what that means.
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
    cursor start, body, body_end, end; /* `end` is past the end-of-contents octets, if any */
} element;

/* Big-endian two's complement, wide enough for any bound that a schema declares. */
typedef struct { unsigned char octets[DER_NUMBER_OCTETS]; } number;

typedef struct {
    number low, high;
    int sound; /* it runs upward, within its bounds */
} interval;

typedef struct {
    const der_node *schema;
    cursor data;
    unsigned char *out;
    size_t room, used;
    der_report *report;
    int overflowed, failed;
    interval latest; /* that of the interval node read last */
} reader;

/* der.c. Both record a problem once for each node, and return 0 so that a caller can stop with it. */
int note(reader *r, int problem, const der_node *node, cursor where);
int breach(reader *r, const der_node *node, const der_check *check, const element *e, uint32_t count);
int read_element(reader *r, const der_node *node, cursor at, cursor limit, int depth, element *e);
int read_time(reader *r, const der_node *node, const element *e, int64_t *seconds);
int check_primitive(reader *r, const der_node *node, int type, const element *e);
void check_order(reader *r, const der_node *node, cursor previous, cursor at, cursor end);
int check_any(reader *r, const der_node *node, const element *e, int depth);

/* output.c */
void put_header(reader *r, char type, uint32_t n);
void mend_header(reader *r, size_t at, char type, uint32_t n);
void put_bytes(reader *r, cursor from, cursor to);
void put_digest(reader *r, const EVP_MD *kind, cursor from, cursor to);
void put_absent(reader *r, const der_node *node);
void put_integer(reader *r, cursor from, cursor to);
void put_seconds(reader *r, int64_t seconds);

/* constraints.c. `e` is NULL for an element that is absent, and `count` is the length of a list. */
void apply_checks(reader *r, const der_node *node, const element *e, uint32_t count);
int read_interval(reader *r, const der_node *node, const element *e, const element *low, const element *high);
void check_neighbours(reader *r, const der_node *node, const element *e, const interval *previous);
