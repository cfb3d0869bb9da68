/* Keeps a fork, or the end of the process, from coming upon a thread that is inside libcrypto. */
#include "binding.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <time.h>

enum { EXIT_WAIT_SECONDS = 2 };

/* Each thread that is inside holds this for reading. */
static pthread_rwlock_t in_use = PTHREAD_RWLOCK_INITIALIZER;
static atomic_int is_exiting;

int enter_libcrypto(void)
{
    pthread_rwlock_rdlock(&in_use);
    if (!is_exiting)
        return 1;
    pthread_rwlock_unlock(&in_use);
    return 0;
}

void leave_libcrypto(void)
{
    /* Python is about to end this thread, which would free its state in libcrypto while libcrypto frees it too. */
    if (is_exiting)
        OPENSSL_thread_stop();
    pthread_rwlock_unlock(&in_use);
}

/*
 * libcrypto takes locks of its own. A child forked while another thread held one would wait for it for ever.
 * Python lets no other thread run during a fork, with or without the GIL. So no new crossing can start.
 */
static void before_fork(void)
{
    pthread_rwlock_wrlock(&in_use);
}

static void in_parent(void)
{
    pthread_rwlock_unlock(&in_use);
}

static void in_child(void)
{
    pthread_rwlock_init(&in_use, NULL); /* the threads that were waiting for it are gone */
}

/*
 * libcrypto's exit handler frees what daemon threads may still be using. This one is registered later, so it runs
 * first. Its wait has a limit, because a signal handler may call exit() in a thread that is inside.
 */
static void before_exit(void)
{
    struct timespec deadline;

    is_exiting = 1;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += EXIT_WAIT_SECONDS;
    if (pthread_rwlock_timedwrlock(&in_use, &deadline) == 0)
        pthread_rwlock_unlock(&in_use);
}

int rpki_guard_process(void)
{
    /* This is when libcrypto registers its own exit handler, if it has not done so yet. */
    return OPENSSL_init_crypto(OPENSSL_INIT_LOAD_CRYPTO_STRINGS, NULL) && atexit(before_exit) == 0
           && pthread_atfork(before_fork, in_parent, in_child) == 0;
}
