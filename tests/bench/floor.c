/* floor LOAD_PORT DEVICES BROKER_PORT: the least that the job can cost.
 *
 * One thread makes meterd's two reads of each device each second, and publishes the same JSON,
 * retained, at QoS 1. It has no disk, no timeouts and no recovery. It takes each reply to arrive
 * whole, and sends its messages in large writes.
 */
#include "common.h"

enum { FIRST_READ = 62, FLUSH_BYTES = 256 << 10, MAX_MESSAGE_BYTES = 4096 };

struct device {
    int fd, topic_length;
    char topic[32];
    /* The replies' values, as on the wire. */
    uint32_t values[POINTS];
};

static struct {
    char text[8];
    int length;
} keys[POINTS];
static char digit_pairs[100][2];
static char outgoing[FLUSH_BYTES + MAX_MESSAGE_BYTES];
static char *end = outgoing;
static int broker;

static void ask(struct device *device, int first, int count) {
    uint8_t request[REQUEST_BYTES] = {0, first, 0, 0, 0, 6, 1, 3, 0, 2 * first, 0, 2 * count};
    send_all(device->fd, request, sizeof request);
}

static char *put(char *out, const char *text, size_t length) {
    return (char *)memcpy(out, text, length) + length;
}

/* The shortest decimal that reads back as the value, which is from 1 to 9999. */
static char *put_float(char *out, float value) {
    int whole = 1 + (value >= 10) + (value >= 100) + (value >= 1000);
    double scaled = value * POWERS_OF_TEN[9 - whole], back = 1 / POWERS_OF_TEN[9 - whole];
    uint32_t digits = scaled + 0.5;
    for (uint32_t step = 10; step <= 1000; step *= 10) {
        uint32_t rounded = (uint32_t)(scaled * (1.0 / step) + 0.5) * step;
        digits = (float)(rounded * back) == value ? rounded : digits;
    }
    char text[16] = {'0' + digits / 100000000};
    memcpy(text + 1, digit_pairs[digits / 1000000 % 100], 2);
    memcpy(text + 3, digit_pairs[digits / 10000 % 100], 2);
    memcpy(text + 5, digit_pairs[digits / 100 % 100], 2);
    memcpy(text + 7, digit_pairs[digits % 100], 2);
    int length = 9;
    while (length > whole && text[length - 1] == '0') length--;
    memcpy(out, text, 4);
    out[whole] = '.';
    memcpy(out + whole + 1, text + whole, 8);
    return out + length + (length > whole);
}

static char *put_time(char *out) {
    static char text[32];
    static time_t second;
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    if (now.tv_sec != second) {
        second = now.tv_sec;
        strftime(text, sizeof text, "%Y-%m-%dT%H:%M:%S.000Z", gmtime(&second));
    }
    text[20] = '0' + now.tv_nsec / 100000000;
    memcpy(text + 21, digit_pairs[now.tv_nsec / 1000000 % 100], 2);
    return put(out, text, 24);
}

static void publish(struct device *device) {
    static uint16_t packet_id;
    packet_id = packet_id % 65535 + 1;
    char *out = put(end, (char[]){0x33, 0, 0, 0, device->topic_length}, 5);
    out = put(out, device->topic, device->topic_length);
    out = put(out, (char[]){packet_id >> 8, packet_id}, 2);
    out = put_time(put(out, "{\"time\":\"", 9));
    out = put(out, "\",\"values\":{", 12);
    for (int point = 0; point < POINTS; point++) {
        float value;
        memcpy(&value, &(uint32_t){ntohl(device->values[point])}, 4);
        memcpy(out, keys[point].text, sizeof keys[point].text);
        out = put_float(out + keys[point].length, value);
        *out++ = ',';
    }
    out = put(out - 1, "},\"status\":{}}", 14);
    int length = out - end - 3;
    end[1] = length % 128 | 128;
    end[2] = length / 128;
    end = out;
}

static void flush(void) {
    send_all(broker, outgoing, end - outgoing);
    end = outgoing;
    char acknowledgements[16 << 10];
    recv(broker, acknowledgements, sizeof acknowledgements, MSG_DONTWAIT);
}

/* Returns whether the device's poll is complete. */
static int take_reply(struct device *device) {
    uint8_t reply[REPLY_HEAD_BYTES + 4 * FIRST_READ];
    if (recv(device->fd, reply, sizeof reply, 0) < REPLY_HEAD_BYTES) exit(1);
    int first = reply[1];
    memcpy(device->values + first, reply + REPLY_HEAD_BYTES, reply[8]);
    if (first == 0) {
        ask(device, FIRST_READ, POINTS - FIRST_READ);
        return 0;
    }
    publish(device);
    if (end - outgoing >= FLUSH_BYTES) flush();
    return 1;
}

int main(int argc, char **argv) {
    if (argc != 4) return 2;
    int count = atoi(argv[2]), epoll = epoll_create1(0);
    struct device *devices = calloc(count, sizeof *devices);
    broker = connect_to_broker(atoi(argv[3]));
    for (int at = 0; at < POINTS; at++)
        keys[at].length = snprintf(keys[at].text, sizeof keys[at].text, "\"p%d\":", at);
    for (int at = 0; at < 100; at++) put(digit_pairs[at], (char[]){'0' + at / 10, '0' + at % 10}, 2);
    for (int at = 0; at < count; at++) {
        struct device *device = &devices[at];
        device->topic_length = sprintf(device->topic, "meterd/bench/d%d/live", at);
        device->fd = connect_to(address(FIRST_DEVICE_ADDRESS + at, atoi(argv[1])));
        watch(epoll, device->fd, EPOLLIN | EPOLLET, at);
    }
    struct timespec due;
    for (clock_gettime(CLOCK_MONOTONIC, &due);; due.tv_sec++) {
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &due, NULL);
        for (int at = 0; at < count; at++) ask(&devices[at], 0, FIRST_READ);
        for (int left = count; left > 0;) {
            struct epoll_event events[MAX_EVENTS];
            int ready = epoll_wait(epoll, events, MAX_EVENTS, 500);
            /* The load is paused, and the run is over. */
            if (ready == 0) break;
            for (int at = 0; at < ready; at++) left -= take_reply(&devices[events[at].data.u64]);
        }
        flush();
    }
}
