/* Private library contexts, so that no process-wide OpenSSL state is read or changed. */
#include "binding.h"

#include <string.h>

#include <openssl/core_dispatch.h>
#include <openssl/provider.h>

static OSSL_LIB_CTX *context_with(const char *name, OSSL_provider_init_fn *init, OSSL_PROVIDER **loaded)
{
    OSSL_LIB_CTX *context = OSSL_LIB_CTX_new();

    if (context != NULL
        && ((init != NULL && !OSSL_PROVIDER_add_builtin(context, name, init))
            || (*loaded = OSSL_PROVIDER_load(context, name)) == NULL)) {
        OSSL_LIB_CTX_free(context);
        context = NULL;
    }
    ERR_clear_error();
    return context;
}

/* Static, so that leak checkers see what lasts as long as the process as still reachable. */
static OSSL_LIB_CTX *plain, *narrow;
static OSSL_PROVIDER *standard, *subset;
EVP_MD *rpki_sha1, *rpki_sha256;

OSSL_LIB_CTX *rpki_context_plain(void)
{
    if (plain == NULL && (plain = context_with("default", NULL, &standard)) != NULL) {
        rpki_sha1 = EVP_MD_fetch(plain, "SHA1", NULL);
        rpki_sha256 = EVP_MD_fetch(plain, "SHA256", NULL);
    }
    return rpki_sha1 != NULL && rpki_sha256 != NULL ? plain : NULL;
}

/*
 * OpenSSL 3.0 walks every decoder and key manager for each public key it parses, which costs more than both
 * RSA verifications of an object; later releases still spend a tenth of their time there.
 * The narrow context's only provider passes on the few entries of the
 * default provider that RPKI uses. It implements nothing itself.
 */
static struct offer {
    int operation;
    const char *names[2];
    const char *property;
    OSSL_ALGORITHM algorithms[3]; /* ends with a zeroed entry */
} offers[] = {
    {.operation = OSSL_OP_DIGEST, .names = {"SHA1", "SHA2-256"}, .property = ""},
    {.operation = OSSL_OP_KEYMGMT, .names = {"RSA"}, .property = ""},
    {.operation = OSSL_OP_SIGNATURE, .names = {"RSA"}, .property = ""},
    {.operation = OSSL_OP_DECODER, .names = {"RSA"}, .property = "structure=SubjectPublicKeyInfo"},
};
#define OFFERS (sizeof offers / sizeof *offers)

/* An algorithm's names are one string, parted by colons. */
static int first_name_is(const char *names, const char *name)
{
    return strcspn(names, ":") == strlen(name) && strncmp(names, name, strlen(name)) == 0;
}

static int fill(struct offer *offer)
{
    int no_cache;
    const OSSL_ALGORITHM *all = OSSL_PROVIDER_query_operation(standard, offer->operation, &no_cache);

    for (int i = 0; i < 2 && offer->names[i] != NULL; i++) {
        const OSSL_ALGORITHM *one = all;

        while (one != NULL && one->algorithm_names != NULL
               && (!first_name_is(one->algorithm_names, offer->names[i])
                   || strstr(one->property_definition, offer->property) == NULL))
            one++;
        if (one == NULL || one->algorithm_names == NULL)
            return 0;
        offer->algorithms[i] = *one;
    }
    return 1;
}

static const OSSL_ALGORITHM *query(void *provider_context, int operation, int *no_cache)
{
    (void)provider_context;
    *no_cache = 0;
    for (size_t i = 0; i < OFFERS; i++)
        if (offers[i].operation == operation)
            return offers[i].algorithms;
    return NULL;
}

static int start(const OSSL_CORE_HANDLE *handle, const OSSL_DISPATCH *in, const OSSL_DISPATCH **out,
                 void **provider_context)
{
    static const OSSL_DISPATCH functions[] = {
        {OSSL_FUNC_PROVIDER_QUERY_OPERATION, (void (*)(void))query},
        {0, NULL},
    };

    (void)handle;
    (void)in;
    *out = functions;
    *provider_context = OSSL_PROVIDER_get0_provider_ctx(standard);
    return 1;
}

OSSL_LIB_CTX *rpki_context_narrow(void)
{
    if (narrow != NULL || rpki_context_plain() == NULL)
        return narrow;
    for (size_t i = 0; i < OFFERS; i++)
        if (!fill(&offers[i]))
            return NULL;
    return narrow = context_with("rpkicms", start, &subset);
}
