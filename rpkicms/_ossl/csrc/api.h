/* All that Python calls. cffi parses this file too, so it holds no preprocessor directive. */

/* context.c. A context lasts as long as the process. NULL on failure. */
OSSL_LIB_CTX *rpki_context_plain(void);
OSSL_LIB_CTX *rpki_context_narrow(void);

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

int rpki_verify_certificate(OSSL_LIB_CTX *context, const rpki_issuer *issuer,
                            const unsigned char *der, size_t size);
int rpki_verify_cms(OSSL_LIB_CTX *context, const rpki_issuer *issuer,
                    const unsigned char *der, size_t size,
                    const unsigned char *content, size_t content_size,
                    const unsigned char *signers, size_t signers_size);
int rpki_verify_signature(OSSL_LIB_CTX *context, const unsigned char *spki, size_t spki_size,
                          const unsigned char *data, size_t size,
                          const unsigned char *signature, size_t signature_size);
/* libcrypto's words for this thread's latest failure. */
const char *rpki_last_reason(void);

/* der.c. A schema is its nodes in depth-first order. */
enum der_kind {
    DER_PRIMITIVE, DER_TIME, DER_SEQUENCE, DER_LIST, DER_CHOICE,
    DER_ANY,   /* no schema, but the encoding is checked all the way down */
    DER_OPAQUE /* contents not looked at: the caller reads them with another schema */
};
enum der_capture { DER_SKIP, DER_WHOLE, DER_BODY, DER_VALUE };
enum der_flag { DER_OPTIONAL = 1, DER_SORTED = 2, DER_X509_TIME = 4 };
typedef struct {
    uint8_t kind;
    uint8_t tag;     /* identifier octet; 0 takes any */
    uint8_t type;    /* of a primitive: its universal tag, which an implicit tag hides */
    uint8_t capture;
    uint8_t flags;
    uint16_t span;   /* nodes in this subtree */
    uint16_t width;  /* values this subtree adds to the enclosing row */
    uint32_t most;   /* of a list: its greatest length */
} der_node;

enum der_problem {
    /* Reading stops at these. */
    DER_MISSING, DER_UNEXPECTED, DER_TRUNCATED, DER_LEFTOVER, DER_TOO_DEEP, DER_TOO_MANY, DER_TOO_BIG,
    DER_BAD_TIME, DER_BAD_BITS, DER_NO_CONTENTS,
    /* Reading goes on after these. */
    DER_TRAILING, DER_LONG_FORM, DER_INDEFINITE, DER_NOT_MINIMAL, DER_ALPHABET, DER_SPARE_BITS,
    DER_UNSORTED, DER_TIME_TYPE
};
enum der_status { DER_CLEAN, DER_FLAWED, DER_STOPPED, DER_NO_ROOM };
typedef struct {
    size_t needed; /* bytes of output */
    int count;
    struct { int problem; int node; size_t offset; } found[64];
} der_report;

int der_read(const der_node *schema, const unsigned char *data, size_t size,
             unsigned char *out, size_t room, der_report *report);
