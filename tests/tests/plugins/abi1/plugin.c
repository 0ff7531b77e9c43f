/* A plugin of ABI 1 that uses each of its structs. Its meter answers a byte with twice that byte.
 *
 * With -DLONGER its structs have fields that no host knows. With -DSHORTER they end early, and what
 * lies past their `size` would show if the host read it.
 */
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include "meterd_plugin.h"

#if defined(LONGER)
#define SIZE(type, first_unknown) (sizeof(type) + sizeof(uint64_t[4]))
#elif defined(SHORTER)
#define SIZE(type, first_unknown) offsetof(type, first_unknown)
#else
#define SIZE(type, first_unknown) sizeof(type)
#endif
#ifdef SHORTER
enum { IS_SHORTER = 1 };
#else
enum { IS_SHORTER = 0 };
#endif

/* A struct of the ABI, and then fields from the future. */
#define GROWN(type, name, ...) \
    struct { type known; uint64_t future[4]; } name = {{__VA_ARGS__}, {~0ull, ~0ull, ~0ull, ~0ull}}
#define TEXT(text) {(const uint8_t *)text, sizeof text - 1}

struct job {
    enum { IDENTIFY, LIVE, LOG, SIMULATE } role;
    uint8_t byte;
};

static void describe(const meterd_host *host) {
    GROWN(meterd_family, family, SIZE(meterd_family, line), 0, TEXT("frozen"), TEXT("1"),
          TEXT("A plugin of ABI 1"), TEXT("7E2"), 1200);
    host->family(host, &family.known);
    GROWN(meterd_stream, live, SIZE(meterd_stream, period_seconds), METERD_STREAM_LIVE,
          TEXT("live"), TEXT("twice the option"), 0, 0);
    host->stream(host, &live.known);
    GROWN(meterd_stream, log, SIZE(meterd_stream, period_seconds), METERD_STREAM_LOG, TEXT("log"),
          TEXT("one entry"), 0, 0);
    if (!IS_SHORTER) host->stream(host, &log.known);
    GROWN(meterd_option, option, SIZE(meterd_option, flags), METERD_OPTION_INTEGER, TEXT("byte"),
          TEXT("what to send"), {0, 0}, {0, 0}, 1, 100, METERD_OPTION_REQUIRED);
    host->option(host, &option.known);
}

static void *new_job(int role, uint8_t byte) {
    struct job *job = malloc(sizeof *job);
    if (job) *job = (struct job){role, byte};
    return job;
}

static void *open_device(const meterd_host *host) {
    GROWN(meterd_value, value, .size = SIZE(meterd_value, number), .integer = 1, .number = 7);
    host->get_option(host, meterd_text("byte"), 0, &value.known);
    if (value.future[0] != ~0ull || (IS_SHORTER && value.known.number != 7)) {
        host->log(host, METERD_LOG_ERROR, meterd_text("the host wrote where it must not"));
        return NULL;
    }
    GROWN(meterd_point, point, SIZE(meterd_point, kind), 5, TEXT("v"), TEXT("volume"), TEXT("l"),
          IS_SHORTER ? 99 : METERD_KIND_TOTAL);
    host->point(host, &point.known);
    return new_job(IDENTIFY, (uint8_t)value.known.integer);
}

static void *start(void *device, const meterd_host *host, const meterd_task *task) {
    (void)host;
    return new_job(task->kind == METERD_TASK_READ ? LIVE : IDENTIFY, ((struct job *)device)->byte);
}

static void *start_log(void *device, const meterd_host *host, const meterd_position *from) {
    (void)device, (void)host;
    return new_job(from->stream == 1 && from->cursor.len == 0 ? LOG : IDENTIFY, 0);
}

static void *start_simulator(const meterd_host *host) {
    (void)host;
    return new_job(SIMULATE, 0);
}

static void step(void *state, const meterd_host *host, const meterd_input *input,
                 meterd_action *action) {
    struct job *job = state;
    meterd_label label = {TEXT("pipe"), TEXT("north")};
    int has_bytes = input->kind == METERD_INPUT_RECEIVED;
    action->data = (meterd_bytes){&job->byte, 1};
    action->kind = METERD_ACTION_DONE;
    if (job->role == SIMULATE) {
        if (has_bytes) job->byte = (uint8_t)(input->data.ptr[0] * 2);
        action->kind = has_bytes ? METERD_ACTION_SEND : METERD_ACTION_LISTEN;
    } else if (job->role == IDENTIFY) {
        host->info(host, meterd_text("model"), meterd_text("Doubler"));
    } else if (job->role == LOG) {
        GROWN(meterd_event, event, SIZE(meterd_event, state), 1, &label, TEXT("a"),
              {2026, 1, 2, 3, 4, 5, 0}, {2026, 1, 2, 3, 4, 6, 0}, -7, TEXT("door"), TEXT("ch1"),
              TEXT("it opened"), METERD_EVENT_START);
        host->event(host, &event.known);
        host->progress(host, 1, 1);
        host->cursor(host, meterd_text("read"));
    } else if (has_bytes) {
        meterd_reading reading = {5, METERD_FORM_FLOAT, METERD_ALARM, input->data.ptr[0]};
        GROWN(meterd_record, record, IS_SHORTER ? sizeof(meterd_record) : SIZE(meterd_record, size),
              1, &label, TEXT("a"), {0}, {0}, &reading, 1);
        host->record(host, &record.known);
    } else {
        action->kind = input->kind == METERD_INPUT_GO ? METERD_ACTION_SEND : METERD_ACTION_FAILED;
    }
}

static const void *extension(meterd_bytes name) {
    static const GROWN(meterd_archive, archive, SIZE(meterd_archive, start), start_log);
    static const GROWN(meterd_simulator, simulator, SIZE(meterd_simulator, start), TEXT("frozen1"),
                       TEXT("byte=1"), start_simulator);
    if (IS_SHORTER) abort();
    if (name.len == 14 && !memcmp(name.ptr, METERD_ARCHIVE, 14)) return &archive;
    return name.len == 16 && !memcmp(name.ptr, METERD_SIMULATOR, 16) ? &simulator : NULL;
}

const meterd_plugin *meterd_plugin_entry(void) {
    static const GROWN(meterd_plugin, plugin, SIZE(meterd_plugin, extension), METERD_ABI, describe,
                       open_device, free, start, step, free, extension);
    return &plugin.known;
}
