/* What the binding needs of OpenSSL. setup.py compiles this alone first. */
#include <openssl/opensslv.h>
#include <openssl/opensslconf.h>

#if !defined(OPENSSL_VERSION_MAJOR) || OPENSSL_VERSION_MAJOR < 3
#error "rpkicms needs OpenSSL 3.0 or later"
#endif
#if defined(OPENSSL_NO_CMS) || defined(OPENSSL_NO_RFC3779)
#error "rpkicms needs an OpenSSL built with CMS and RFC 3779 support"
#endif
