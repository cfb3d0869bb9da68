/* Reads a regular file in one crossing. From Python it takes four, which cost more than the system calls do. */
#include "binding.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <sys/stat.h>
#include <unistd.h>

static long read_up_to(int descriptor, long expected, unsigned char *out, size_t room)
{
    size_t used = 0;

    while (used < room) {
        ssize_t count = read(descriptor, out + used, room - used);

        if (count < 0 && errno != EINTR)
            return FILE_FAILED;
        if (count > 0)
            used += (size_t)count;
        if (count == 0 || (count > 0 && used == (size_t)expected))
            break;
    }
    return (long)used;
}

long file_read(int folder, const char *path, int flags, file_buffer *buffer)
{
    int descriptor = openat(folder, path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC | flags), error;
    struct stat status;
    long result = FILE_FAILED;

    if (descriptor >= 0 && fstat(descriptor, &status) == 0) {
        if (!S_ISREG(status.st_mode)) {
            buffer->descriptor = descriptor; /* closing a FIFO would cut off its writer */
            return FILE_SPECIAL;
        }
        buffer->inode = status.st_ino;
        buffer->changed = status.st_ctim.tv_sec * INT64_C(1000000000) + status.st_ctim.tv_nsec;
        if ((uint64_t)status.st_size >= buffer->room)
            result = status.st_size > LONG_MAX / 4 ? LONG_MAX / 4 : (long)status.st_size;
        else
            result = read_up_to(descriptor, (long)status.st_size, buffer->out, buffer->room);
    }
    error = errno;
    if (descriptor >= 0)
        close(descriptor);
    errno = error;
    return result;
}
