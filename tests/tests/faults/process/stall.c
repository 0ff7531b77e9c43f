/* Preloaded into meterd: a write to a file hangs for as long as the file $STALL_WHILE exists. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>
#include <unistd.h>

ssize_t pwrite64(int file, const void *bytes, size_t count, off64_t offset) {
    ssize_t (*real)(int, const void *, size_t, off64_t) = dlsym(RTLD_NEXT, "pwrite64");
    while (access(getenv("STALL_WHILE"), F_OK) == 0) {
        usleep(10000);
    }
    return real(file, bytes, count, offset);
}
