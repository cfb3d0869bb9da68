/*
 * The least that any program must do for a signed object: read it, decode it, and call CMS_verify against its
 * issuer's store, in the library context that rpkicms uses. It applies no RPKI rule.
 *
 * Standard input has a line for each object: the path of its issuer's certificate, a space, and its own path.
 */
#include "binding.h"

#include <fcntl.h>
#include <search.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include <openssl/cms.h>
#include <openssl/x509v3.h>

static unsigned char data[65536];

static long slurp(const char *path)
{
    int descriptor = open(path, O_RDONLY);
    long size = read(descriptor, data, sizeof data);

    close(descriptor);
    return size;
}

static X509_STORE *store_for(OSSL_LIB_CTX *context, char *path)
{
    ENTRY *known = hsearch((ENTRY){path, NULL}, FIND);
    const unsigned char *at = data;
    X509_STORE *store;

    if (known != NULL)
        return known->data;
    store = X509_STORE_new();
    X509_STORE_add_cert(store, (X509 *)ASN1_item_d2i_ex(NULL, &at, slurp(path), ASN1_ITEM_rptr(X509), context, NULL));
    X509_STORE_set_purpose(store, X509_PURPOSE_ANY);
    X509_STORE_set_flags(store, X509_V_FLAG_PARTIAL_CHAIN | X509_V_FLAG_NO_CHECK_TIME);
    hsearch((ENTRY){strdup(path), store}, ENTER);
    return store;
}

int main(void)
{
    OSSL_LIB_CTX *context = rpki_context_narrow();
    char issuer[1024], object[1024];

    hcreate(100000);
    while (scanf("%1023s %1023s", issuer, object) == 2) {
        X509_STORE *store = store_for(context, issuer);
        CMS_ContentInfo *cms = CMS_ContentInfo_new_ex(context, NULL);
        const unsigned char *at = data;
        int valid = d2i_CMS_ContentInfo(&cms, &at, slurp(object)) != NULL
            && CMS_verify(cms, NULL, store, NULL, NULL, CMS_BINARY | CMS_NOCRL) == 1;

        puts(valid ? "valid" : "invalid");
        CMS_ContentInfo_free(cms);
    }
    return 0;
}
