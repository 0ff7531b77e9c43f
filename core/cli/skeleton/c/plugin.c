/* The driver and the simulator of the `skeleton` family. README.md has its protocol.
 *
 * A plugin does no I/O. The host calls `step` with what happened, and the plugin answers with what
 * it wants next. meterd_plugin.h explains each call.
 */
#include <stdlib.h>
#include <string.h>

#include "meterd_plugin.h"

enum { REQUEST_START = 0xA5, REPLY_START = 0x5A, REQUEST_SIZE = 3, REPLY_SIZE = 6 };
enum { SENSOR_BROKEN = 1 };
enum { POINT_TEMPERATURE };

/* The sum of a frame's bytes, its last one included, is 0. */
static uint8_t sum(const uint8_t *bytes, uint32_t count) {
    uint8_t total = 0;
    while (count--) total += *bytes++;
    return total;
}

static void describe(const meterd_host *host) {
    meterd_family family = {.size = sizeof family, .baud = 9600};
    family.name = meterd_text("skeleton");
    family.version = meterd_text("0.1.0");
    family.summary = meterd_text("A fictional thermometer");
    host->family(host, &family);

    meterd_stream live = {.size = sizeof live, .kind = METERD_STREAM_LIVE};
    live.name = meterd_text("live");
    live.help = meterd_text("the temperature");
    host->stream(host, &live);

    meterd_option address = {.size = sizeof address, .kind = METERD_OPTION_INTEGER};
    address.name = meterd_text("address");
    address.help = meterd_text("its address on the line");
    address.default_value = meterd_text("1");
    address.min = 1;
    address.max = 250;
    host->option(host, &address);
}

/* ---- The driver ------------------------------------------------------------------------------ */

/* One device in the config. */
struct device {
    uint8_t address;
};

/* All that must last from one step to the next. It owns nothing else, so `free` ends it. */
struct job {
    enum { UNKNOWN, IDENTIFY, READ, SIMULATE } role;
    uint8_t address;
    uint8_t request[REQUEST_SIZE];
    uint8_t reply[REPLY_SIZE]; /* the simulator's */
};

static void *open_device(const meterd_host *host) {
    struct device *device = calloc(1, sizeof *device);
    if (!device) return NULL;
    device->address = (uint8_t)meterd_integer(host, "address", 1);

    meterd_point point = {.size = sizeof point, .number = POINT_TEMPERATURE};
    point.name = point.quantity = meterd_text("temperature");
    point.unit = meterd_text("degC");
    point.kind = METERD_KIND_INSTANT;
    host->point(host, &point);
    return device;
}

static void *start(void *device, const meterd_host *host, const meterd_task *task) {
    (void)host;
    struct job *job = calloc(1, sizeof *job);
    if (!job) return NULL;
    job->address = ((const struct device *)device)->address;
    if (task->kind == METERD_TASK_IDENTIFY) job->role = IDENTIFY;
    if (task->kind == METERD_TASK_READ) job->role = READ;
    return job;
}

static void emit(const meterd_host *host, const uint8_t *reply) {
    meterd_reading reading = {.point = POINT_TEMPERATURE};
    reading.value = (int16_t)(reply[2] << 8 | reply[3]) / 10.0;
    if (reply[4] & SENSOR_BROKEN) {
        /* A broken sensor reads 0, which must not look like a temperature. */
        reading.form = METERD_FORM_NULL;
        reading.status = METERD_SENSOR_FAULT;
    }
    meterd_record record = {.size = sizeof record, .readings = &reading, .reading_count = 1};
    host->record(host, &record);
}

static void read_live(struct job *job, const meterd_host *host, const meterd_input *input,
                      meterd_action *action) {
    if (input->kind == METERD_INPUT_GO) {
        /* The host sends the request, times the reply, and asks again if need be. */
        job->request[0] = REQUEST_START;
        job->request[1] = job->address;
        job->request[2] = (uint8_t)-sum(job->request, 2);
        action->kind = METERD_ACTION_SEND;
        action->data = (meterd_bytes){job->request, REQUEST_SIZE};
    } else if (input->kind == METERD_INPUT_RECEIVED) {
        /* `data` is all that has come since the request. Noise may come first. */
        action->kind = METERD_ACTION_MORE;
        for (uint32_t at = 0; at + REPLY_SIZE <= input->data.len; at++) {
            const uint8_t *reply = input->data.ptr + at;
            if (reply[0] == REPLY_START && reply[1] == job->address && !sum(reply, REPLY_SIZE)) {
                emit(host, reply);
                action->kind = METERD_ACTION_DONE;
                return;
            }
        }
    } else {
        action->kind = METERD_ACTION_FAILED;
        action->data = input->data; /* why the host gave up */
    }
}

/* ---- The simulator, for `meterd simulate` and `meterd plugins test` -------------------------- */

static void *start_simulator(const meterd_host *host) {
    struct job *job = calloc(1, sizeof *job);
    if (!job) return NULL;
    job->role = SIMULATE;
    job->address = (uint8_t)meterd_integer(host, "address", 1);
    return job;
}

static void simulate(struct job *job, const meterd_input *input, meterd_action *action) {
    action->kind = METERD_ACTION_LISTEN;
    for (uint32_t i = 0; input->kind == METERD_INPUT_RECEIVED && i < input->data.len; i++) {
        /* The last bytes are kept: a request may come in pieces. */
        uint8_t *heard = job->request;
        memmove(heard, heard + 1, REQUEST_SIZE - 1);
        heard[REQUEST_SIZE - 1] = input->data.ptr[i];
        if (heard[0] != REQUEST_START || heard[1] != job->address || sum(heard, REQUEST_SIZE))
            continue;
        /* A value that follows from the clock moves, and is still the same in every test. */
        unsigned tenths = 200u + input->now.minute;
        uint8_t reply[] = {REPLY_START, job->address, (uint8_t)(tenths >> 8), (uint8_t)tenths, 0};
        memcpy(job->reply, reply, sizeof reply);
        job->reply[REPLY_SIZE - 1] = (uint8_t)-sum(reply, sizeof reply);
        action->kind = METERD_ACTION_SEND;
        action->data = (meterd_bytes){job->reply, REPLY_SIZE};
    }
}

/* ---- What the host sees ---------------------------------------------------------------------- */

static void step(void *state, const meterd_host *host, const meterd_input *input,
                 meterd_action *action) {
    struct job *job = state;
    switch (job->role) {
    case IDENTIFY: /* This meter cannot be asked what it is. */
        host->info(host, meterd_text("model"), meterd_text("Thermometer"));
        action->kind = METERD_ACTION_DONE;
        break;
    case READ:
        read_live(job, host, input, action);
        break;
    case SIMULATE:
        simulate(job, input, action);
        break;
    case UNKNOWN:
        action->kind = METERD_ACTION_FAILED;
        action->data = meterd_text("the plugin does not know this task");
    }
}

static const void *extension(meterd_bytes name) {
    static const meterd_simulator simulator = {
        .size = sizeof simulator,
        .example_device = {(const uint8_t *)"skeleton1", sizeof "skeleton1" - 1},
        .start = start_simulator,
    };
    meterd_bytes wanted = meterd_text(METERD_SIMULATOR);
    return name.len == wanted.len && !memcmp(name.ptr, wanted.ptr, name.len) ? &simulator : NULL;
}

const meterd_plugin *meterd_plugin_entry(void) {
    static const meterd_plugin plugin = {
        .size = sizeof plugin, .abi = METERD_ABI, .describe = describe, .extension = extension,
        .open = open_device, .close = free, .start = start, .step = step, .end = free,
    };
    return &plugin;
}
