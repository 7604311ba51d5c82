//! Hit ratio against limit, with a panel for each trace.

use super::{GRID, MARGIN, Series, Svg, Text, WIDTH};
use crate::report::{grouped, mean};

/// One panel.
#[derive(Debug)]
pub struct Curves {
    /// The panel's heading.
    pub title: String,
    /// Each limit, in rising order, with a percentage for each series.
    pub points: Vec<(usize, Vec<f64>)>,
}

/// Draws `panels`, three to a row, and returns the SVG. The legend gives each series' mean.
pub fn curves(title: &str, subtitle: &str, series: &[Series], panels: &[Curves]) -> String {
    const LEGEND_COLUMNS: usize = 5;
    let legend_row = |index: usize| 82.0 + 22.0 * (index / LEGEND_COLUMNS) as f64;
    let top = legend_row(series.len().saturating_sub(1)) + 22.0;
    let columns = panels.len().clamp(1, 3);
    let width = (WIDTH - MARGIN) / columns as f64;
    let height = if panels.len() > 3 { 200.0 } else { 360.0 };
    let bottom = top + height * panels.len().div_ceil(columns) as f64;
    let mut svg = Svg::new(bottom + 24.0, title, subtitle);

    for (index, series) in series.iter().enumerate() {
        let values = panels
            .iter()
            .flat_map(|panel| &panel.points)
            .map(|(_, values)| values[index]);
        let (left, y) = (
            MARGIN + 170.0 * (index % LEGEND_COLUMNS) as f64,
            legend_row(index),
        );
        let label = format!("{} {:.1}", series.name, mean(values));
        svg.line(
            &[(left, y), (left + 24.0, y)],
            series.colour,
            3.0,
            series.dashed,
        );
        svg.text((left + 30.0, y + 4.5), Text::Label, "start", &label);
    }
    for (index, panel) in panels.iter().enumerate() {
        let left = MARGIN + width * (index % columns) as f64;
        let top = top + height * (index / columns) as f64;
        let area = Area {
            left: left + 36.0,
            right: left + width - 28.0,
            top: top + 28.0,
            bottom: top + height - 30.0,
        };
        draw(&mut svg, &area, series, panel);
    }
    svg.text(
        (WIDTH / 2.0, bottom + 8.0),
        Text::Note,
        "middle",
        "limit in entries (log scale)",
    );
    svg.finish()
}

struct Area {
    left: f64,
    right: f64,
    top: f64,
    bottom: f64,
}

fn draw(svg: &mut Svg, area: &Area, series: &[Series], panel: &Curves) {
    let room = ((area.right - area.left) / 8.0) as usize;
    let heading: String = panel.title.chars().take(room).collect();
    svg.text(
        (area.left, area.top - 12.0),
        Text::Heading,
        "start",
        &heading,
    );

    let values = || panel.points.iter().flat_map(|(_, values)| values).copied();
    let (least, most) = (values().fold(100.0, f64::min), values().fold(0.0, f64::max));
    let step = [1.0, 2.0, 5.0, 10.0]
        .into_iter()
        .find(|step| most - least <= step * 5.0)
        .unwrap_or(20.0);
    let high = (most / step).ceil().max(1.0) * step;
    let low = ((least / step).floor() * step).min(high - step);
    let y = |value: f64| area.bottom - (value - low) / (high - low) * (area.bottom - area.top);
    for tick in (low as u32..=high as u32).step_by(step as usize) {
        let y = y(tick.into());
        svg.line(&[(area.left, y), (area.right, y)], GRID, 1.0, false);
        svg.text(
            (area.left - 6.0, y + 4.0),
            Text::Note,
            "end",
            &format!("{tick}%"),
        );
    }

    let logs = || panel.points.iter().map(|&(limit, _)| (limit as f64).ln());
    let (first, last) = (logs().fold(f64::MAX, f64::min), logs().fold(0.0, f64::max));
    let x = |limit: usize| {
        let share = if last > first {
            ((limit as f64).ln() - first) / (last - first)
        } else {
            0.5
        };
        area.left + 8.0 + share * (area.right - area.left - 16.0)
    };
    let mut free_from = f64::MIN;
    for &(limit, _) in &panel.points {
        let (x, label) = (x(limit), grouped(limit as u64));
        let half = 3.8 * label.len() as f64 + 3.0;
        if x - half >= free_from {
            svg.line(&[(x, area.top), (x, area.bottom + 4.0)], GRID, 1.0, false);
            svg.text((x, area.bottom + 17.0), Text::Note, "middle", &label);
            free_from = x + half;
        }
    }

    // Backwards, so that the first series lies on top.
    for (index, series) in series.iter().enumerate().rev() {
        let points: Vec<_> = panel
            .points
            .iter()
            .map(|(limit, values)| (x(*limit), y(values[index])))
            .collect();
        svg.line(&points, series.colour, 2.0, series.dashed);
        for (x, y) in points {
            svg.element(format!(
                r#"circle cx="{x:.1}" cy="{y:.1}" r="2.8" fill="{}""#,
                series.colour
            ));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_flat_point_and_an_odd_name_still_draw() {
        for value in [0.0, 50.0, 100.0] {
            let panel = Curves {
                title: "a<b&c".to_owned(),
                points: vec![(1, vec![value])],
            };
            let svg = curves("title", "", &[Series::new("Lru", "red")], &[panel]);
            assert!(
                svg.contains("a&lt;b&amp;c") && svg.contains("<circle"),
                "{svg}"
            );
            assert!(!svg.contains("NaN") && !svg.contains("inf"), "{svg}");
        }
    }
}
