//! Panels of horizontal bars, side by side, with a row for each cache.

use anyhow::Result;
use plotters::prelude::*;

use collection_cache_replay::chart::{FONT, MARGIN, Series, TITLE_HEIGHT, card, titled};

const NAMES_WIDTH: u32 = 190;
/// The room for a value's digits after the longest bar.
const VALUE_WIDTH: u32 = 52;
const ROW_HEIGHT: i32 = 26;

/// One panel, on a scale of its own.
#[derive(Debug)]
pub struct Bars {
    /// The panel's heading.
    pub title: String,
    /// A value for each series.
    pub values: Vec<f64>,
}

/// Draws `panels`, and returns the SVG.
pub fn bars(title: &str, subtitle: &str, series: &[Series], panels: &[Bars]) -> Result<String> {
    let top_of = |row: usize| ROW_HEIGHT * (row as i32 + 1);
    card(TITLE_HEIGHT + top_of(series.len() + 1) as u32, |card| {
        let (names, body) = titled(card, title, subtitle)?.split_horizontally(NAMES_WIDTH);
        for (row, series) in series.iter().enumerate() {
            names.draw_text(series.name, &(FONT, 16).into(), (MARGIN, top_of(row) + 4))?;
        }
        for (area, panel) in body.split_evenly((1, panels.len())).iter().zip(panels) {
            area.draw_text(&panel.title, &(FONT, 17, FontStyle::Bold).into(), (0, 4))?;
            let most = panel.values.iter().copied().fold(0.0, f64::max);
            let longest = f64::from(area.dim_in_pixel().0.saturating_sub(VALUE_WIDTH));
            for (row, (series, value)) in series.iter().zip(&panel.values).enumerate() {
                let (top, length) = (top_of(row), (value / most * longest) as i32);
                let corners = [(0, top), (length, top + 18)];
                area.draw(&Rectangle::new(corners, series.colour.filled()))?;
                let digits = format!("{value:.1}");
                area.draw_text(&digits, &(FONT, 16).into(), (length + 5, top + 4))?;
            }
        }
        Ok(())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_bar_has_its_name_and_its_value() {
        let series = [Series::new("Lru", BLUE), Series::new("Mutex<Lru>", RED)];
        let panel = |title: &str| Bars {
            title: title.to_owned(),
            values: vec![12.34, 0.0],
        };
        let svg = bars("Speed", "", &series, &[panel("hits"), panel("misses")]).unwrap();
        assert!(svg.contains("Mutex&lt;Lru&gt;") && svg.contains("misses"));
        assert_eq!(svg.matches("\n12.3\n").count(), 2, "{svg}");
    }
}
