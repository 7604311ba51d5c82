//! SVG pictures. Each lies on a white card of its own, so it reads on a light or a dark page.

mod curves;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

pub(crate) use self::curves::{Curves, Figure, curves};

/// A cache's name and colour, the same in every picture.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Series {
    /// The name in tables and legends.
    pub name: &'static str,
    /// The colour of its lines and bars.
    pub colour: RGBColor,
    /// Whether this is a yardstick and not a cache, and so is drawn dashed.
    pub dashed: bool,
}

impl Series {
    /// A series drawn solid.
    pub const fn new(name: &'static str, colour: RGBColor) -> Self {
        Self {
            name,
            colour,
            dashed: false,
        }
    }
}

/// Greys for the caches that need not be told apart by colour.
pub mod colour {
    use plotters::style::RGBColor;

    /// A peer with expiry.
    pub const PEER: RGBColor = RGBColor(0x6e, 0x77, 0x81);
    /// A peer without expiry.
    pub const NO_EXPIRY: RGBColor = RGBColor(0xc4, 0xcb, 0xd2);
}

const WIDTH: u32 = 900;
/// The pixels to the left of a title.
pub const MARGIN: i32 = 24;
/// The pixels that a title takes.
pub const TITLE_HEIGHT: u32 = 68;
/// The font of all text.
pub const FONT: &str = "Helvetica, Arial, sans-serif";
const GRID: RGBColor = RGBColor(0xd8, 0xde, 0xe4);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// The SVG of a white card on which `draw` has drawn.
pub fn card(height: u32, draw: impl FnOnce(&Area<'_>) -> Result<()>) -> Result<String> {
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
    area.fill(&WHITE)?;
    draw(&area)?;
    area.present()?;
    drop(area);
    Ok(svg)
}

/// Writes a title at the top of `area`, and returns the room below it.
pub fn titled<'a>(area: &Area<'a>, title: &str, subtitle: &str) -> Result<Area<'a>> {
    area.draw_text(title, &(FONT, 24, FontStyle::Bold).into(), (MARGIN, 20))?;
    area.draw_text(subtitle, &(FONT, 15).into(), (MARGIN, 46))?;
    Ok(area.split_vertically(TITLE_HEIGHT).1)
}
