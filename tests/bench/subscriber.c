/* subscriber BROKER_PORT DEVICES: checks each value against the one that the load served.
 *
 * It reads meterd's `compact` and `record` layouts, and collectd's messages. Each letter on
 * standard input is answered with the counts so far, as a line of JSON.
 */
#include "common.h"
#include <poll.h>

/* How far from the expected read a value is looked for, before it counts as wrong. */
enum { SEARCH = 64 };

static uint32_t (*next_read)[POINTS];
static unsigned long devices;
static long right, repeated, wrong;

static void check(unsigned long device, unsigned long point, float value) {
    if (device < devices && point < POINTS) {
        uint32_t *next = &next_read[device][point];
        /* A read that is skipped here shows in the end, as fewer right values than were served. */
        for (uint32_t nth = *next; nth < *next + SEARCH; nth++) {
            if (value == value_of(device, point, nth)) {
                *next = nth + 1;
                right++;
                return;
            }
        }
        for (uint32_t back = 1; back <= SEARCH && back <= *next; back++) {
            if (value == value_of(device, point, *next - back)) {
                repeated++;
                return;
            }
        }
    }
    wrong++;
}

/* A plain decimal. `strtof` would make this program the slowest part of a drain. */
static float number(char **text) {
    uint64_t digits = 0;
    char *dot = NULL, *at = *text;
    for (; (*at >= '0' && *at <= '9') || *at == '.'; at++) {
        if (*at == '.') dot = at + 1;
        else digits = digits * 10 + (*at - '0');
    }
    *text = at;
    return digits / POWERS_OF_TEN[dot ? (at - dot) & 15 : 0];
}

static int skip(char **text, const char *expected) {
    size_t length = strlen(expected);
    return strncmp(*text, expected, length) == 0 ? *text += length, 1 : 0;
}

static void check_record(unsigned long device, char *text) {
    int is_compact = skip(&text, "{\"time\"");
    text = strstr(text, "\"p0\"");
    while (text && skip(&text, "\"p")) {
        unsigned long point = number(&text);
        if (!skip(&text, is_compact ? "\":" : "\":{\"quantity\":\"voltage\",\"value\":")) break;
        check(device, point, number(&text));
        if (!is_compact && !skip(&text, ",\"unit\":\"V\",\"status\":[]}")) break;
        if (*text == ',') text++;
    }
    wrong += !text || strcmp(text, is_compact ? "},\"status\":{}}" : "}}") != 0;
}

static void check_message(char *topic, char *payload) {
    unsigned long device, point;
    if (skip(&topic, "meterd/bench/d")) {
        check_record(number(&topic), payload);
    } else if (sscanf(topic, "collectd/d%lu/%*[^/]/gauge-p%lu", &device, &point) == 2) {
        char *colon = strchr(payload, ':');
        check(device, point, colon ? strtod(colon + 1, NULL) : 0);
    } else {
        wrong++;
    }
}

/* Returns the length of the packet, or 0 if it is not complete. */
static size_t take_packet(uint8_t *packet, size_t available) {
    size_t head = 1, length = 0;
    do {
        if (head >= available) return 0;
        length |= (size_t)(packet[head] & 127) << 7 * (head - 1);
    } while (packet[head++] & 128);
    size_t total = head + length;
    if (total > available) return 0;
    if (packet[0] >> 4 == 3) {
        uint8_t *topic = packet + head + 2, next = packet[total];
        size_t topic_length = topic[-2] << 8 | topic[-1];
        /* Both become C strings, in place. */
        memmove(topic - 1, topic, topic_length);
        topic[topic_length - 1] = packet[total] = 0;
        check_message((char *)topic - 1, (char *)topic + topic_length);
        packet[total] = next;
    }
    return total;
}

static void subscribe(int broker, const char *filter) {
    uint8_t length = strlen(filter), packet[64] = {0x82, length + 5, 0, 1, 0, length};
    memcpy(packet + 6, filter, length);
    send_all(broker, packet, length + 7);
    must(recv(broker, packet, 5, MSG_WAITALL), "subscribe");
}

int main(int argc, char **argv) {
    static uint8_t incoming[(1 << 20) + 1];
    if (argc != 3) return 2;
    devices = atoi(argv[2]);
    next_read = calloc(devices, sizeof *next_read);
    int broker = connect_to_broker(atoi(argv[1]));
    subscribe(broker, "meterd/bench/+/live");
    subscribe(broker, "collectd/#");
    struct pollfd sources[] = {{broker, POLLIN, 0}, {STDIN_FILENO, POLLIN, 0}};
    for (size_t held = 0; poll(sources, 2, -1) > 0;) {
        if (sources[0].revents) {
            ssize_t got = recv(broker, incoming + held, sizeof incoming - 1 - held, 0);
            if (got <= 0) return 1;
            held += got;
            size_t used = 0, length;
            while ((length = take_packet(incoming + used, held - used))) used += length;
            memmove(incoming, incoming + used, held -= used);
        }
        if (sources[1].revents) {
            if (read(STDIN_FILENO, &(char){0}, 1) != 1) return 0;
            printf("{\"right\":%ld,\"repeated\":%ld,\"wrong\":%ld}\n", right, repeated, wrong);
            fflush(stdout);
        }
    }
}
