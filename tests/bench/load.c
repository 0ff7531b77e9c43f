/* load PORT DEVICES: Modbus TCP devices, whose floats change on every read.
 *
 * Each letter on standard input is answered with the counts so far, as a line of JSON. After `p`
 * no new poll is answered, and after `g` they are again.
 */
#include "common.h"

struct device {
    double polled_at;
    uint32_t reads[POINTS];
};

static struct device *devices;
static int is_paused;
static long served;
static double sum;
/* Between two polls of one device, since the last report. */
static double longest_gap;

/* An epoll tag is a device and a socket. */
static uint64_t tag(uint32_t device, int fd) { return (uint64_t)device << 32 | fd; }

/* One socket takes the calls to every loopback address, and none from outside. */
static int listen_on(int port) {
    struct sockaddr_in place = address(INADDR_ANY, port);
    int fd = must(socket(AF_INET, SOCK_STREAM, 0), "socket");
    must(setsockopt(fd, SOL_SOCKET, SO_BINDTODEVICE, "lo", 2), "setsockopt");
    must(bind(fd, (struct sockaddr *)&place, sizeof place), "bind");
    must(listen(fd, SOMAXCONN), "listen");
    return fd;
}

static void take_call(int epoll, int listener, uint32_t count) {
    struct sockaddr_in called;
    int fd = without_delay(must(accept(listener, NULL, NULL), "accept"));
    must(getsockname(fd, (struct sockaddr *)&called, &(socklen_t){sizeof called}), "getsockname");
    uint32_t device = ntohl(called.sin_addr.s_addr) - FIRST_DEVICE_ADDRESS;
    if (device < count) watch(epoll, fd, EPOLLIN, tag(device, fd));
    else close(fd);
}

/* Returns false when the connection is over. */
static int answer(uint32_t number, int fd, double now) {
    struct device *device = &devices[number];
    uint8_t frame[REPLY_HEAD_BYTES + 250];
    if (recv(fd, frame, REQUEST_BYTES, MSG_WAITALL) != REQUEST_BYTES) return 0;
    int first = (frame[8] << 8 | frame[9]) / 2, count = (frame[10] << 8 | frame[11]) / 2;
    if (count > 62 || first + count > POINTS) return 0;
    if (first == 0) {
        if (is_paused) return 1;
        if (device->polled_at && now - device->polled_at > longest_gap)
            longest_gap = now - device->polled_at;
        device->polled_at = now;
    }
    frame[5] = 3 + 4 * count;
    frame[8] = 4 * count;
    for (int at = 0; at < count; at++) {
        float value = value_of(number, first + at, device->reads[first + at]++);
        uint32_t bits;
        memcpy(&bits, &value, 4);
        memcpy(frame + REPLY_HEAD_BYTES + 4 * at, &(uint32_t){htonl(bits)}, 4);
        sum += value;
    }
    served += count;
    return send(fd, frame, REPLY_HEAD_BYTES + 4 * count, MSG_NOSIGNAL) > 0;
}

static void obey(void) {
    char letter;
    if (read(STDIN_FILENO, &letter, 1) != 1) exit(0);
    if (letter == 'p' || letter == 'g') is_paused = letter == 'p';
    printf("{\"served\":%ld,\"sum\":%.6f,\"longest_gap\":%.6f}\n", served, sum, longest_gap);
    fflush(stdout);
    longest_gap = 0;
}

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    int listener = listen_on(atoi(argv[1])), count = atoi(argv[2]), epoll = epoll_create1(0);
    devices = calloc(count, sizeof *devices);
    watch(epoll, listener, EPOLLIN, tag(0, listener));
    watch(epoll, STDIN_FILENO, EPOLLIN, tag(0, STDIN_FILENO));
    for (;;) {
        struct epoll_event events[MAX_EVENTS];
        int ready = epoll_wait(epoll, events, MAX_EVENTS, -1);
        double now = seconds();
        for (int at = 0; at < ready; at++) {
            uint32_t device = events[at].data.u64 >> 32;
            int fd = (uint32_t)events[at].data.u64;
            if (fd == STDIN_FILENO) {
                obey();
            } else if (fd == listener) {
                take_call(epoll, listener, count);
            } else if (!answer(device, fd, now)) {
                close(fd);
            }
        }
    }
}
