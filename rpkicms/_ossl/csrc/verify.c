/* Signatures and chains, and no policy. */
#include "binding.h"

#include <limits.h>
#include <string.h>

#include <openssl/cms.h>
#include <openssl/x509v3.h>

/* A store whose only certificate is one CA that Python has validated. */
struct rpki_issuer {
    X509_STORE *store;
    X509 *certificate; /* the store owns it */
};

/* Both point to static text in libcrypto. */
static _Thread_local const char *last_reason, *chain_reason;
static _Thread_local int chain_error;

const char *rpki_last_reason(void)
{
    return last_reason != NULL ? last_reason : "no reason given";
}

static int begin(void)
{
    if (!enter_libcrypto()) {
        last_reason = "the process is exiting";
        return 0;
    }
    ERR_clear_error(); /* another library's errors must not pass for ours */
    last_reason = chain_reason = NULL;
    chain_error = X509_V_OK;
    return 1;
}

static int finish(int outcome)
{
    unsigned long error;

    while ((error = ERR_get_error()) != 0) {
        if (outcome != RPKI_OK && ERR_GET_REASON(error) == ERR_R_MALLOC_FAILURE)
            outcome = RPKI_FAULT;
        if (outcome == RPKI_SIGNATURE && ERR_GET_LIB(error) == ERR_LIB_CMS
            && ERR_GET_REASON(error) == CMS_R_SIGNER_CERTIFICATE_NOT_FOUND)
            outcome = RPKI_UNUSABLE; /* it passes over a certificate with an extension that it cannot read */
        if (last_reason == NULL)
            last_reason = ERR_reason_error_string(error);
    }
    if (chain_reason != NULL)
        last_reason = chain_reason;
    if (outcome == RPKI_CHAIN && chain_error != X509_V_ERR_CERT_SIGNATURE_FAILURE)
        outcome = RPKI_UNUSABLE;
    leave_libcrypto();
    return outcome;
}

/* Reads one certificate and moves the cursor past it. */
static X509 *read_certificate(OSSL_LIB_CTX *context, const unsigned char **cursor, const unsigned char *end)
{
    X509 *certificate;

    /* On OpenSSL 3.0, one that the decoder makes for itself belongs to the process-wide context. */
    if (end - *cursor > INT_MAX || (certificate = X509_new_ex(context, NULL)) == NULL)
        return NULL;
    /* A failure frees it. */
    return (X509 *)ASN1_item_d2i_ex((ASN1_VALUE **)&certificate, cursor, end - *cursor, ASN1_ITEM_rptr(X509), context,
                                    NULL);
}

static int on_chain_step(int ok, X509_STORE_CTX *state)
{
    int error = X509_STORE_CTX_get_error(state);

    /*
     * libcrypto's RFC 3779 check cannot resolve "inherit" in a CA whose parents are not in the store.
     * Python checks every certificate's resources against the effective set of its issuer.
     */
    if (!ok && error == X509_V_ERR_UNNESTED_RESOURCE)
        return 1;
    if (!ok) {
        chain_reason = X509_verify_cert_error_string(chain_error = error);
        return 0;
    }
    /* A certificate that is itself in the store would pass with no signature checked. */
    if (sk_X509_num(X509_STORE_CTX_get0_chain(state)) != 2) {
        chain_reason = "the certificate is its own issuer";
        return 0;
    }
    return 1;
}

static int make_issuer(X509 *certificate, rpki_issuer **made)
{
    X509_STORE *store = X509_STORE_new();

    /* Python checks the dates: it includes the second of notAfter, and reuses a store at other times. */
    if (store == NULL
        || !X509_STORE_add_cert(store, certificate)
        || !X509_STORE_set_purpose(store, X509_PURPOSE_ANY)
        || !X509_STORE_set_flags(store, X509_V_FLAG_PARTIAL_CHAIN | X509_V_FLAG_NO_CHECK_TIME)
        || (*made = OPENSSL_malloc(sizeof **made)) == NULL) {
        X509_STORE_free(store);
        return RPKI_FAULT;
    }
    X509_STORE_set_verify_cb(store, on_chain_step);
    **made = (rpki_issuer){store, certificate};
    return RPKI_OK;
}

int rpki_issuer_new(OSSL_LIB_CTX *context, const unsigned char *der, size_t size, rpki_issuer **made)
{
    const unsigned char *end = der + size;
    X509 *certificate;
    int outcome;

    if (!begin())
        return RPKI_FAULT;
    certificate = read_certificate(context, &der, end);
    outcome = certificate == NULL || der != end ? RPKI_UNREADABLE : make_issuer(certificate, made);
    X509_free(certificate);
    return finish(outcome);
}

void rpki_issuer_free(rpki_issuer *issuer)
{
    if (!enter_libcrypto())
        return;
    X509_STORE_free(issuer->store);
    OPENSSL_free(issuer);
    leave_libcrypto();
}

int rpki_verify_certificate(OSSL_LIB_CTX *context, const rpki_issuer *issuer,
                            const unsigned char *der, size_t size, rpki_issuer **made)
{
    const unsigned char *end = der + size;
    X509_STORE_CTX *state = NULL;
    X509 *certificate;
    int outcome;

    if (!begin())
        return RPKI_FAULT;
    certificate = read_certificate(context, &der, end);
    if (certificate == NULL || der != end)
        outcome = RPKI_UNREADABLE;
    else if ((state = X509_STORE_CTX_new_ex(context, NULL)) == NULL
             || !X509_STORE_CTX_init(state, issuer->store, certificate, NULL))
        outcome = RPKI_FAULT;
    else if (X509_verify_cert(state) != 1)
        outcome = RPKI_CHAIN;
    else
        outcome = made != NULL ? make_issuer(certificate, made) : RPKI_OK;
    X509_STORE_CTX_free(state);
    X509_free(certificate);
    return finish(outcome);
}

static int holds_exactly(BIO *memory, const unsigned char *content, size_t size)
{
    char *held;

    return size > 0 && (size_t)BIO_get_mem_data(memory, &held) == size && memcmp(held, content, size) == 0;
}

/*
 * With an issuer, the signer's certificate must also chain to it.
 * With `signers`, certificates laid end to end, only those can be signers, whatever else is embedded.
 */
static int verify_cms(OSSL_LIB_CTX *context, const rpki_issuer *issuer,
                      const unsigned char *der, size_t size,
                      const unsigned char *content, size_t content_size,
                      const unsigned char *signers, size_t signers_size)
{
    const unsigned char *end = der + size, *signers_end = signers + signers_size;
    unsigned int flags = CMS_BINARY | CMS_NOCRL;
    STACK_OF(X509) *certificates = NULL;
    BIO *verified = NULL;
    CMS_ContentInfo *cms;
    int outcome = RPKI_FAULT;

    if (!begin())
        return RPKI_FAULT;
    if ((cms = CMS_ContentInfo_new_ex(context, NULL)) == NULL || (verified = BIO_new(BIO_s_mem())) == NULL)
        goto done;
    outcome = RPKI_UNREADABLE;
    /* A failed d2i frees the object and sets the pointer to NULL. */
    if (size > INT_MAX || d2i_CMS_ContentInfo(&cms, &der, (long)size) == NULL || der != end)
        goto done;

    while (signers < signers_end) {
        X509 *signer = read_certificate(context, &signers, signers_end);

        if (signer == NULL)
            goto done;
        if ((certificates == NULL && (certificates = sk_X509_new_null()) == NULL)
            || sk_X509_push(certificates, signer) <= 0) {
            X509_free(signer);
            outcome = RPKI_FAULT;
            goto done;
        }
        flags |= CMS_NOINTERN;
    }
    if (issuer == NULL)
        flags |= CMS_NO_SIGNER_CERT_VERIFY;

    if (CMS_verify(cms, certificates, issuer != NULL ? issuer->store : NULL, NULL, verified, flags) == 1)
        outcome = holds_exactly(verified, content, content_size) ? RPKI_OK : RPKI_UNREADABLE;
    else
        outcome = chain_reason != NULL ? RPKI_CHAIN : RPKI_SIGNATURE;
done:
    sk_X509_pop_free(certificates, X509_free);
    BIO_free(verified);
    CMS_ContentInfo_free(cms);
    return finish(outcome);
}

size_t rpki_verify_cms(OSSL_LIB_CTX *context, size_t count, rpki_issuer **issuers,
                       const unsigned char *der, const unsigned char *content, const unsigned char *signers,
                       const size_t *sizes, rpki_result *results)
{
    const size_t *content_sizes = sizes + count, *signers_sizes = content_sizes + count;
    size_t failed = 0;

    for (size_t i = 0; i < count; i++) {
        int outcome = verify_cms(context, issuers[i], der, sizes[i], content, content_sizes[i],
                                 signers, signers_sizes[i]);

        results[i] = (rpki_result){outcome, rpki_last_reason()};
        failed += outcome != RPKI_OK;
        der += sizes[i];
        content += content_sizes[i];
        signers += signers_sizes[i];
    }
    return failed;
}

/* RSA PKCS#1 v1.5 or ECDSA, with SHA-256, over bytes as received: CRLs, self-signatures and requests. */
int rpki_verify_signature(OSSL_LIB_CTX *context, const rpki_issuer *issuer, int is_ecdsa,
                          const unsigned char *spki, size_t spki_size,
                          const unsigned char *data, size_t size,
                          const unsigned char *signature, size_t signature_size)
{
    EVP_MD_CTX *state = NULL;
    EVP_PKEY *key;
    int outcome;

    if (!begin())
        return RPKI_FAULT;
    if (issuer != NULL)
        key = X509_get_pubkey(issuer->certificate);
    else
        key = spki_size > INT_MAX ? NULL : d2i_PUBKEY_ex(NULL, &spki, (long)spki_size, context, NULL);
    if (key == NULL || EVP_PKEY_get_base_id(key) != (is_ecdsa ? EVP_PKEY_EC : EVP_PKEY_RSA))
        outcome = RPKI_UNREADABLE;
    else if ((state = EVP_MD_CTX_new()) == NULL
             || EVP_DigestVerifyInit_ex(state, NULL, "SHA256", context, NULL, key, NULL) != 1)
        outcome = RPKI_FAULT;
    else if (EVP_DigestVerify(state, signature, signature_size, data, size) == 1)
        outcome = RPKI_OK;
    else
        outcome = RPKI_SIGNATURE;
    EVP_MD_CTX_free(state);
    EVP_PKEY_free(key);
    return finish(outcome);
}
