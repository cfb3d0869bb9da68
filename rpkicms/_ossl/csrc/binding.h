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

/* guard.c. Every use of libcrypto lies between these. The first gives 0 once the process is exiting. */
int enter_libcrypto(void);
void leave_libcrypto(void);
