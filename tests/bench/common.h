/* What the load, the floor and the subscriber agree on. Include it first. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>

enum { POINTS = 100, REQUEST_BYTES = 12, REPLY_HEAD_BYTES = 9, MAX_EVENTS = 1024 };

/* Each device has a loopback address of its own, from 127.1.0.1 up. */
enum { FIRST_DEVICE_ADDRESS = 0x7F010001 };

static const double POWERS_OF_TEN[] = {1e0, 1e1, 1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                       1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15};

static inline long must(long result, const char *what) {
    if (result < 0) {
        perror(what);
        exit(1);
    }
    return result;
}

/* A point's value at its nth read: from 4 to 1024, with all 24 bits in use, as from a sensor. */
static inline float value_of(uint32_t device, uint32_t point, uint32_t nth) {
    uint64_t mixed = ((uint64_t)(device * POINTS + point) << 32 | nth) * 0x9E3779B97F4A7C15u;
    mixed = (mixed ^ mixed >> 32) * 0x9E3779B97F4A7C15u;
    uint32_t bits = (129u << 23) + (uint32_t)(mixed >> 38);
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static inline struct sockaddr_in address(uint32_t host, int port) {
    return (struct sockaddr_in){
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr.s_addr = htonl(host)};
}

static inline int without_delay(int fd) {
    must(setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)), "setsockopt");
    return fd;
}

static inline int connect_to(struct sockaddr_in peer) {
    int fd = must(socket(AF_INET, SOCK_STREAM, 0), "socket");
    must(connect(fd, (struct sockaddr *)&peer, sizeof peer), "connect");
    return without_delay(fd);
}

static inline void watch(int epoll, int fd, uint32_t events, uint64_t tag) {
    struct epoll_event event = {.events = events, .data.u64 = tag};
    must(epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event), "epoll_ctl");
}

static inline void send_all(int fd, const void *bytes, size_t length) {
    for (size_t sent = 0; sent < length;)
        sent += must(send(fd, (const char *)bytes + sent, length - sent, 0), "send");
}

static inline double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

/* Logs in with MQTT 3.1.1, a clean session, no keep-alive and an id that the broker chooses. */
static inline int connect_to_broker(int port) {
    static const uint8_t login[] = {0x10, 12, 0, 4, 'M', 'Q', 'T', 'T', 4, 2, 0, 0, 0, 0};
    uint8_t answer[4];
    int fd = connect_to(address(INADDR_LOOPBACK, port));
    send_all(fd, login, sizeof login);
    must(recv(fd, answer, sizeof answer, MSG_WAITALL) == 4 && answer[3] == 0 ? 0 : -1, "login");
    return fd;
}
