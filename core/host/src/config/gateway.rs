//! `[gateway]`, `[units]`, `[journal]` and `[plugin.NAME]`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use config::Value;
use jiff::tz::TimeZone;
use meterd_model::Units;
use meterd_model::unit::{QUANTITIES, Quantity};

use super::error::shown;
use super::names::{check_id, hint};
use super::section::Section;
use super::{Gateway, Journal, Plugin, SYSTEM_FOLDER, value};

const MAX_PLUGINS: usize = 1000;

pub fn gateway(section: &Section) -> Gateway {
    let id = |value: &Value| value::word(value).and_then(|id| check_id(&id).map(|()| id));
    let paths = |value: &Value| value::list(value, |item| value::path(item, section.folder));
    Gateway {
        id: section.get("id", id),
        state_dir: section.path("state_dir").unwrap_or_else(|| default_state_dir(section.folder)),
        plugin_dirs: section.get("plugin_dirs", paths).unwrap_or_default(),
        timezone: section.get("timezone", value::zone).unwrap_or_else(|| system_zone(section)),
        clock_wait: section
            .get("clock_wait", value::duration("0s", "1d"))
            .unwrap_or(Duration::from_secs(120)),
    }
}

/// A system that names no zone, such as a container, keeps UTC.
fn system_zone(section: &Section) -> TimeZone {
    TimeZone::try_system().unwrap_or_else(|_| {
        if std::env::var_os("TZ").is_some() {
            section.require("timezone", "is missing, and the variable TZ names no known zone");
        }
        TimeZone::UTC
    })
}

fn default_state_dir(folder: &Path) -> PathBuf {
    if folder == Path::new(SYSTEM_FOLDER) { "/var/lib/meterd".into() } else { folder.join("state") }
}

pub fn units(section: &Section) -> Units {
    let mut units = Units::default();
    for (name, unit) in section.named_entries(usize::MAX) {
        let chosen = match Quantity::named(name) {
            Some(quantity) => value::word(unit).and_then(|unit| {
                units.choose(name, &unit).map_err(|_| {
                    let hint = hint(&unit, quantity.units());
                    format!("`{}` is no unit of {name}; {hint}", shown(&unit))
                })
            }),
            None => {
                let known = QUANTITIES.iter().map(|quantity| quantity.name);
                Err(format!("unknown quantity; {}", hint(name, known)))
            }
        };
        section.check(name, chosen);
    }
    units
}

pub fn journal(section: &Section) -> Journal {
    let default = Journal::default();
    Journal {
        max_size: section
            .get("max_size", value::size("256KiB", "1TiB"))
            .unwrap_or(default.max_size),
        sync_interval: section
            .get("sync_interval", value::duration("0s", "1h"))
            .unwrap_or(default.sync_interval),
    }
}

pub fn plugins(section: &Section) -> BTreeMap<String, Plugin> {
    let plugin = |section: &Section| Plugin {
        isolate: section.get("isolate", value::flag),
        max_memory: section
            .get("max_memory", value::size("16MiB", "1TiB"))
            .unwrap_or(Plugin::default().max_memory),
    };
    let named = |(name, _): (&str, _)| {
        Some((name.to_ascii_lowercase(), section.named_section(name, plugin)?))
    };
    section.named_entries(MAX_PLUGINS).filter_map(named).collect()
}
