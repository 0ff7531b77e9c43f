/* Gathers the code that a collector with plain MQTT seldom or never runs.
 *
 * Linux maps a program in runs of 64 KiB or more, so unused code that lies between used code is
 * resident too. A name that is missing or wrong here costs memory, and nothing else.
 *
 * In a function's symbol each name stands behind its length, or in a type's path between dots.
 * The first pattern that fits a function places it.
 */
SECTIONS {
    /* Exceptions to the patterns further down. */
    .text.common : {
        /* The compiler merges these with their like, so an unused one may stand for a used one. */
        *(.text.*grow_one* .text.*drop_slow* .text.*hash_one* .text.*RawVec* .text.*RawTableInner*)
        *(.text.*alloc..vec..Vec*Clone* .text.*drop_in_place*alloc..* .text.*drop_in_place*outputs*)
        *(.text.*into_boxed_slice* .text.*trim_start_matches* .text._R*7Display3fmt*)
        /* Each built-in family describes itself at the start. */
        *(.text.meterd_*_entry .text.*8describe17h* .text.*candidates* .text.*shipped_names*)
        *(.text.*call_once_force* .text.*meterd_sdk6export* .text.*meterd_sdk3hex*)
        *(.text.*meterd_bs17*Address*Display*)
    }
    .text.optional : {
        /* TLS */
        *(.text.*rustls* .text.*webpki* .text.*_ZN4ring* .text.*$ring..*)
        *libring-*:*(.text .text.*)
        /* InfluxDB and the web page */
        *(.text.*hyper* .text.*_ZN2h2* .text.*h2..* .text.*http* .text.*reqwest* .text.*influxdb*)
        *(.text.*axum* .text.*tower* .text.*meterd_host3web* .text.*meterd_host..web*)
        /* The embedded broker */
        *(.text.*rumqttd* .text.*flume* .text.*metrics_* .text.*regex* .text.*meterd_host6broker*)
        *(.text.*rand_chacha* .text.*futures_util* .text.*matchit* .text.*tracing_subscriber6filter3env*)
        /* The built-in families, which libraries take the place of */
        *(.text.*meterd_sdk* .text.*meterd_bs17* .text.*meterd_ivk101* .text.*meterd_izk*)
        *(.text.*meterd_km9* .text.*meterd_modbus* .text.*meterd_vkt9*)
        /* Modems, relays and folders */
        *(.text.*3bus5modem* .text.*3bus5relay* .text.*3bus6folder*)
        /* The other commands, and what serves them */
        *(.text.*6meterd7capture* .text.*6meterd5check* .text.*6meterd4demo* .text.*6meterd6export*)
        *(.text.*6meterd7plugins* .text.*6meterd4read* .text.*6meterd6replay* .text.*6meterd6resync*)
        *(.text.*6meterd4scan* .text.*6meterd8simulate* .text.*6meterd6status* .text.*6meterd6manual*)
        *(.text.*6meterd6output* .text.*6meterd5table* .text.*6meterd6target* .text.*7console*)
        *(.text.*clap_complete* .text.*clap_mangen* .text.*indicatif* .text.*meterd_host8simulate*)
        *(.text.*9collector6resync* .text.*meterd_host6report* .text.*3bus4lend* .text.*6format3csv*)
        /* Help and backtraces */
        *(.text.*help_template* .text.*clap_builder5error* .text.*strtime* .text.*rustc_demangle*)
        *(.text.*addr2line* .text.*gimli* .text.*9symbolize*)
        /* Compression, rare encodings, reading JSON, and long sorts */
        *(.text.*miniz_oxide* .text.*encoding_rs7variant* .text.*serde_json7lexical* .text.*4idna*)
        *(.text.*icu_normalizer* .text.*10serde_json2de* .text.*serde_json..de*)
        *(.text.*4sort6stable5drift* .text.*9quicksort* .text.*9smallsort*stable* .text.*5pivot*)
    }
} INSERT AFTER .text;
