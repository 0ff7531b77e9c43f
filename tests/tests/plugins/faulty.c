/* The C example with one mistake, which -DFAULT=… chooses. -DNAME=… renames its family. */
#define meterd_plugin_entry example_entry
#include "../../../plugins/example-c/example.c"
#undef meterd_plugin_entry

enum {
    NONE,
    /* At load */
    CRASH_AT_LOAD, HANG_AT_LOAD, NEWER_ABI, NO_STEP, BAD_FAMILY_NAME,
    /* As a live reply arrives, so with the bus in hand */
    SEGFAULT, ABORT, ENDLESS_LOOP, RUNAWAY_MEMORY, EXIT,
    UNDECLARED_POINT, HUGE_POINT_NUMBER, POINT_TWICE, WRONG_UNIT, HUGE_COUNT, NULL_READINGS,
    HUGE_LABEL_COUNT, BAD_UTF8, HUGE_REQUEST, UNKNOWN_ACTION, ENDLESS_RECORDS,
    /* In a driver's logic */
    ZERO_ON_SILENCE, TRUSTS_GARBAGE, NO_CHECKSUM, NEEDS_WHOLE_REPLY, PADS_CUT_REPLY, NEVER_FINISHES,
    CRASH_ON_CANCEL, GLOBAL_STATE,
    /* In an archive */
    CRASH_IN_PAGE, HUGE_CURSOR, NO_CURSOR, REPEATS, SKIPS, SKIPS_ON_SILENCE, STOPS_FOR_GOOD,
    TRUSTS_CURSOR,
    /* No mistake: a required option, and no simulator whose example would give it */
    NEEDS_OPTION,
};

#ifndef FAULT
#define FAULT NONE
#endif
#ifndef NAME
#define NAME "example"
#endif
#ifndef ENTRY
#define ENTRY meterd_plugin_entry
#endif

static const int fault = FAULT;
static const meterd_host *real_host;
static volatile int *volatile nowhere;
static volatile bool for_ever = true;

__attribute__((constructor)) static void at_load(void) {
    if (fault == CRASH_AT_LOAD) *nowhere = 1;
    while (fault == HANG_AT_LOAD && for_ever) continue;
}

static void pass_family(const meterd_host *host, const meterd_family *family) {
    (void)host;
    meterd_family renamed = *family;
    renamed.name = meterd_text(fault == BAD_FAMILY_NAME ? "My Meter" : NAME);
    renamed.version = meterd_text("2.0.0");
    real_host->family(real_host, &renamed);
}

static void pass_record(const meterd_host *host, const meterd_record *given) {
    (void)host;
    meterd_record record = *given;
    meterd_reading odd[] = {{.point = POINT_TOTAL}, {.point = fault == POINT_TWICE ? 0 : 77}};
    if (fault == UNDECLARED_POINT || fault == POINT_TWICE) record.readings = odd;
    if (fault == HUGE_POINT_NUMBER) declare(real_host, 70000, "far", "number", "1", 0);
    if (fault == WRONG_UNIT) declare(real_host, POINT_TOTAL, "total", "volume", "degC", 0);
    if (fault == HUGE_COUNT) record.reading_count = 0xFFFFFFFF;
    if (fault == NULL_READINGS) record.readings = NULL;
    if (fault == HUGE_LABEL_COUNT) record.label_count = 1000;
    if (fault == BAD_UTF8) record.part = meterd_text("\xD2\xE0\xED\xEA");
    for (int i = 0; i < (fault == ENDLESS_RECORDS ? 20000 : 1); i++)
        real_host->record(real_host, &record);
}

static void commit(const meterd_host *host, uint32_t next_hour) {
    uint8_t cursor[CURSOR_SIZE] = {CURSOR_VERSION};
    put32(cursor + 1, next_hour);
    host->cursor(host, (meterd_bytes){cursor, CURSOR_SIZE});
}

static void pass_cursor(const meterd_host *host, meterd_bytes cursor) {
    (void)host;
    static uint32_t records;
    uint32_t next_hour = get32(cursor.ptr + 1);
    if (fault == HUGE_CURSOR) cursor.len = 100000;
    /* Pages of eight records, and a crash in the middle of a process's ninth. */
    if (fault == CRASH_IN_PAGE && ++records == 69) *nowhere = 1;
    if (fault == NO_CURSOR || (fault == CRASH_IN_PAGE && records % 8)) return;
    if (fault == REPEATS || fault == SKIPS)
        commit(real_host, fault == SKIPS ? next_hour + 1 : next_hour - 1);
    else
        real_host->cursor(real_host, cursor);
}

/* The host's table, with those three in between. */
static meterd_host meddle(const meterd_host *host) {
    meterd_host table = *(real_host = host);
    table.family = pass_family;
    table.record = pass_record;
    table.cursor = pass_cursor;
    return table;
}

static void faulty_describe(const meterd_host *host) {
    meterd_host table = meddle(host);
    describe(&table);
    meterd_option site = {.size = sizeof site, .kind = METERD_OPTION_TEXT};
    site.name = site.help = meterd_text("site");
    site.flags = METERD_OPTION_REQUIRED;
    if (fault == NEEDS_OPTION) host->option(host, &site);
}

static void crash(void) {
    if (fault == SEGFAULT) *nowhere = 1;
    if (fault == ABORT) abort();
    if (fault == EXIT) exit(3);
    while (fault == ENDLESS_LOOP && for_ever) continue;
    /* 4 GiB at most, should the host set no limit. */
    for (int i = 0; fault == RUNAWAY_MEMORY && i < 4096; i++) *(volatile char *)malloc(1 << 20) = 1;
}

static void misread_live(const meterd_host *host, const meterd_input *input, meterd_action *action) {
    uint8_t frame[REPLY_SIZE] = {0};
    bool is_reply = input->kind == METERD_INPUT_RECEIVED, is_whole = input->data.len >= REPLY_SIZE;
    if (is_reply) memcpy(frame, input->data.ptr, is_whole ? REPLY_SIZE : input->data.len);
    struct answer answer = {get32(frame + DATA_AT), get32(frame + DATA_AT + 4), 0};
    bool is_taken = (fault == TRUSTS_GARBAGE && is_whole) ||
                    (fault == NO_CHECKSUM && is_whole && frame[0] == REPLY_START) ||
                    (fault == PADS_CUT_REPLY && input->data.len == 6 && frame[0] == REPLY_START);
    if (action->kind == METERD_ACTION_MORE && is_taken) take_live(host, answer, action);
    if (action->kind == METERD_ACTION_MORE && fault == NEEDS_WHOLE_REPLY)
        explain(action, METERD_ACTION_FAILED, "the reply is short");
    if (input->kind == METERD_INPUT_NO_REPLY && fault == ZERO_ON_SILENCE)
        take_live(host, answer, action);
}

static void faulty_step(void *state, const meterd_host *host, const meterd_input *input,
                        meterd_action *action) {
    static uint8_t last_command;
    struct job *job = state;
    if (fault == GLOBAL_STATE && job->command != SIMULATE) {
        if (input->kind == METERD_INPUT_GO) last_command = job->command;
        job->command = last_command;
    }
    bool is_live = job->command == ASK_LIVE, is_archive = job->command == ASK_HOUR;
    if (is_live && input->kind == METERD_INPUT_RECEIVED) crash();
    meterd_host table = meddle(host);
    if (is_archive) table.record = host->record;
    step(job, &table, input, action);

    if (is_live) misread_live(host, input, action);
    if (is_live && fault == HUGE_REQUEST) action->data.len = 0x7FFFFFFF;
    if (is_live && fault == UNKNOWN_ACTION) action->kind = 99;
    if (is_live && fault == NEVER_FINISHES) action->kind = METERD_ACTION_WAIT;
    if (is_archive && action->kind == METERD_ACTION_DONE) {
        if (fault == CRASH_IN_PAGE) commit(host, job->next_hour);
        if (fault == STOPS_FOR_GOOD) commit(host, HOURS_IN_CENTURY);
    }
    if (is_archive && action->kind == METERD_ACTION_FAILED && fault == SKIPS_ON_SILENCE)
        commit(host, job->next_hour + 1);
    if (action->kind <= METERD_ACTION_DONE) job->command = UNKNOWN_TASK;
}

static void faulty_end(void *state) {
    if (fault == CRASH_ON_CANCEL && ((struct job *)state)->command == ASK_LIVE) abort();
    free(state);
}

static void *faulty_start_archive(void *device, const meterd_host *host,
                                  const meterd_position *from) {
    if (fault == TRUSTS_CURSOR && from->cursor.len > CURSOR_SIZE) abort();
    const char *how = from->cursor.len ? "reads on from a cursor" : "reads from the oldest hour";
    host->log(host, METERD_LOG_DEBUG, meterd_text(how));
    return start_archive(device, host, from);
}

static const void *faulty_extension(meterd_bytes name) {
    static const meterd_archive archive = {.size = sizeof archive, .start = faulty_start_archive};
    if (is_named(name, METERD_ARCHIVE)) return &archive;
    return fault == NEEDS_OPTION ? NULL : extension(name);
}

const meterd_plugin *ENTRY(void) {
    static meterd_plugin plugin;
    plugin = *example_entry();
    plugin.abi += fault == NEWER_ABI ? 1000 : 0;
    plugin.describe = faulty_describe;
    plugin.step = fault == NO_STEP ? NULL : faulty_step;
    plugin.end = faulty_end;
    plugin.extension = faulty_extension;
    return &plugin;
}
