/* A plugin whose job waits and waits, and never finishes. */

#include "meterd_plugin.h"

static char state;

static void describe(const meterd_host *host) {
    meterd_family family = {
        .size = sizeof family, .name = meterd_text("endless"), .version = meterd_text("1")};
    meterd_stream live = {.size = sizeof live, .name = meterd_text("live")};
    host->family(host, &family);
    host->stream(host, &live);
}

static void *open_device(const meterd_host *host) {
    (void)host;
    return &state;
}

static void *start(void *device, const meterd_host *host, const meterd_task *task) {
    (void)device, (void)host, (void)task;
    return &state;
}

static void step(void *job, const meterd_host *host, const meterd_input *input,
                 meterd_action *action) {
    (void)job, (void)host, (void)input;
    action->kind = METERD_ACTION_WAIT;
    action->amount = 0;
}

static void release(void *unused) { (void)unused; }

const meterd_plugin *meterd_plugin_entry(void) {
    static const meterd_plugin plugin = {
        .size = sizeof plugin,
        .abi = METERD_ABI,
        .describe = describe,
        .open = open_device,
        .close = release,
        .start = start,
        .step = step,
        .end = release,
    };
    return &plugin;
}
