//! Aligned columns.

use std::io::{self, Write};

#[derive(Default)]
pub struct Table {
    rows: Vec<Vec<String>>,
    right_aligned: Option<usize>,
}

impl Table {
    pub fn with_header(header: &[&str]) -> Self {
        let mut table = Self::default();
        table.row(header);
        table
    }

    /// For a column of numbers.
    #[must_use]
    pub fn align_right(mut self, column: usize) -> Self {
        self.right_aligned = Some(column);
        self
    }

    /// A meter's text cannot steer the terminal: control characters become spaces.
    pub fn row(&mut self, cells: &[impl AsRef<str>]) {
        self.rows
            .push(cells.iter().map(|cell| cell.as_ref().replace(char::is_control, " ")).collect());
    }

    pub fn write(&self, indent: &str, out: &mut impl Write) -> io::Result<()> {
        let width_of = |column: usize| {
            let cells = self.rows.iter().filter_map(|row| row.get(column));
            cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
        };
        let widths: Vec<_> =
            (0..self.rows.iter().map(Vec::len).max().unwrap_or(0)).map(width_of).collect();
        for row in &self.rows {
            let mut line = indent.to_owned();
            for (column, (cell, width)) in row.iter().zip(&widths).enumerate() {
                line += &match self.right_aligned == Some(column) {
                    true => format!("{cell:>width$}  "),
                    false => format!("{cell:<width$}  "),
                };
            }
            writeln!(out, "{}", line.trim_end())?;
        }
        Ok(())
    }
}
