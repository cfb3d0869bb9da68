/* All that Python calls. cffi parses this file too, so it holds no preprocessor directive. */

/* context.c. A context lasts as long as the process. NULL on failure. */
OSSL_LIB_CTX *rpki_context_plain(void);
OSSL_LIB_CTX *rpki_context_narrow(void);

/* guard.c. Makes fork() and exit() wait until no thread is inside libcrypto. 0 on failure. */
int rpki_guard_process(void);

/* verify.c. Each call frees what it made and leaves the thread's error queue empty. */
enum rpki_outcome {
    RPKI_OK = 1,     /* the only success */
    RPKI_UNREADABLE, /* libcrypto cannot decode the input, or reads other content than the caller did */
    RPKI_UNUSABLE,   /* libcrypto objects to a certificate for some other reason than its signature */
    RPKI_CHAIN,      /* the store's CA did not sign the certificate */
    RPKI_SIGNATURE,
    RPKI_FAULT       /* libcrypto itself failed: no verdict */
};

/* The caller owns an issuer and gives it to rpki_issuer_free. */
typedef struct rpki_issuer rpki_issuer;
int rpki_issuer_new(OSSL_LIB_CTX *context, const unsigned char *der, size_t size, rpki_issuer **made);
void rpki_issuer_free(rpki_issuer *issuer);

/* With `made`, a certificate that passes becomes an issuer in turn, without being decoded again. */
int rpki_verify_certificate(OSSL_LIB_CTX *context, const rpki_issuer *issuer,
                            const unsigned char *der, size_t size, rpki_issuer **made);
/*
 * For `count` objects. Their encodings lie end to end, as do their contents and their signers. `sizes` has the
 * lengths of all the first, then the second, then the third. Gives the number that fail.
 */
typedef struct {
    int outcome;
    const char *reason;
} rpki_result;
size_t rpki_verify_cms(OSSL_LIB_CTX *context, size_t count, rpki_issuer **issuers,
                       const unsigned char *der, const unsigned char *content, const unsigned char *signers,
                       const size_t *sizes, rpki_result *results);
/* With the issuer's key, or if there is no issuer with `spki`. The key must be RSA, or else EC if `is_ecdsa`. */
int rpki_verify_signature(OSSL_LIB_CTX *context, const rpki_issuer *issuer, int is_ecdsa,
                          const unsigned char *spki, size_t spki_size,
                          const unsigned char *data, size_t size,
                          const unsigned char *signature, size_t signature_size);
/* libcrypto's words for this thread's latest failure. */
const char *rpki_last_reason(void);

/* schema.c. A schema is its nodes in depth-first order. */
enum der_kind {
    DER_PRIMITIVE, DER_TIME, DER_SEQUENCE, DER_CHOICE,
    DER_LIST,     /* its first child is its item; any others are picks, which make it a table */
    DER_INTERVAL, /* gives two numbers; with two children, it may also be a SEQUENCE of its ends */
    DER_ANY,      /* no schema, but the encoding is checked all the way down */
    DER_OPAQUE    /* contents not looked at: the caller reads them with another schema */
};
enum der_capture { DER_SKIP, DER_WHOLE, DER_BODY, DER_VALUE, DER_KEY_ID };
enum der_flag {
    DER_OPTIONAL = 1, DER_SORTED = 2, DER_X509_TIME = 4, DER_PACKED = 8,
    DER_SHA256 = 16 /* also gives the digest of the contents */
};
enum der_check_kind {
    DER_PRESENT, DER_ABSENT, DER_ONE_OF, DER_NONE_OF, DER_BETWEEN, DER_COUNT, DER_SIZE,
    /* Of an interval, alone and then beside the one before it. */
    DER_FITS, DER_WITHIN, DER_UPWARD, DER_NO_PREFIX, DER_TRIMMED, DER_ASCENDING, DER_DISJOINT, DER_APART
};
enum { DER_NUMBER_OCTETS = 22 };
typedef struct {
    int kind;
    uint32_t least, most;        /* a count or size */
    const unsigned char *values; /* two bounds; or the allowed contents, each after one octet of length */
    size_t size;
} der_check;
typedef struct {
    uint8_t kind;
    uint8_t tag;     /* identifier octet; 0 takes any */
    uint8_t type;    /* of a primitive: its universal tag, which an implicit tag hides */
    uint8_t capture;
    uint8_t flags;
    uint8_t check_count;
    uint8_t key_size;
    uint16_t span;   /* nodes in this subtree */
    uint16_t width;  /* values this subtree adds to the enclosing row */
    uint32_t most;   /* a list's greatest length; the bits in an interval's addresses */
    const der_check *checks;
    const unsigned char *key; /* of a pick: the contents of the key whose value it reads */
} der_node;

enum der_problem {
    /* Reading stops at these. */
    DER_MISSING, DER_UNEXPECTED, DER_TRUNCATED, DER_LEFTOVER, DER_TOO_DEEP, DER_TOO_MANY, DER_TOO_BIG,
    DER_BAD_TIME, DER_BAD_BITS, DER_NO_CONTENTS,
    /* Reading goes on after these, but for a breach of DER_FITS. */
    DER_TRAILING, DER_LONG_FORM, DER_INDEFINITE, DER_NOT_MINIMAL, DER_ALPHABET, DER_SPARE_BITS,
    DER_UNSORTED, DER_TIME_TYPE, DER_BREACH
};
enum der_status { DER_CLEAN, DER_FLAWED, DER_STOPPED, DER_NO_ROOM, DER_FAULT };
typedef struct {
    int problem, node, check;
    size_t offset;
    size_t body, end; /* of a breach: where the element's contents begin and where it ends; 0 if it is absent */
    uint32_t count;   /* of a breach: a list's length, or an address's bits */
} der_finding;
typedef struct {
    unsigned char *out; /* these two are the caller's */
    size_t room;
    size_t needed;
    int count;
    der_finding found[64];
} der_report;

int der_read(const der_node *schema, const unsigned char *data, size_t size, der_report *report);
