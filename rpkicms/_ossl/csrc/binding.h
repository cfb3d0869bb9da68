#include "requirements.h"

#include <stddef.h>
#include <stdint.h>

#include <openssl/crypto.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/x509_vfy.h>

#include "api.h"

/* context.c. Both are fetched along with the plain context. */
extern EVP_MD *rpki_sha1, *rpki_sha256;
