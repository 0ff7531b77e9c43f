//! KM-9 files with rows of the test's choice. Each is a ring that holds just those.

use std::fs;
use std::path::Path;

use jiff::civil::DateTime;

/// `Hour.dat` with the total `sys1.M1` and the mean `sys1.t1`, which is 70. Times are the meter's.
pub fn hours(rows: &[(impl AsRef<str>, f32)]) -> Vec<u8> {
    let mut file = vec![0; 16];
    file[0] = 2;
    file.extend(b"1M1    \xFE1t1    \xFF");
    for (slot, (time, mass)) in rows.iter().enumerate() {
        file.resize(2048 + 1024 * slot, 0);
        file.extend(date(time.as_ref()).into_iter().chain([0, 0]));
        file.extend([*mass, 70.0].map(f32::to_le_bytes).as_flattened());
    }
    file.resize(2048 + 1024 * 1024, 0);
    file
}

/// `Event.dat` with a `user_event` of each time and code.
pub fn events(rows: &[(impl AsRef<str>, u16)]) -> Vec<u8> {
    let mut file = vec![10, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    for (time, code) in rows {
        file.extend(date(time.as_ref()).into_iter().chain([1]).chain(code.to_le_bytes()));
    }
    file.resize(10 + 9 * 10_240, 0);
    file
}

/// Replaces a file whole.
pub fn put(folder: &Path, name: &str, bytes: &[u8]) {
    fs::write(folder.join("draft"), bytes).unwrap();
    fs::rename(folder.join("draft"), folder.join(name)).unwrap();
}

fn date(text: &str) -> [u8; 6] {
    let time: DateTime = text.parse().unwrap();
    let year = (time.year() - 2000) as i8;
    [time.day(), time.month(), year, time.hour(), time.minute(), time.second()]
        .map(i8::cast_unsigned)
}
