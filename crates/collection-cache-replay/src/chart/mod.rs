//! SVG pictures. Each lies on a white card of its own, so it reads on a light or a dark page.

mod bars;
mod curves;

pub use bars::{Bars, bars};
pub(crate) use curves::{Curves, curves};

/// A cache's name and colour, the same in every picture.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Series {
    /// The name in tables and legends.
    pub name: &'static str,
    /// A CSS colour.
    pub colour: &'static str,
    /// Whether this is a yardstick and not a cache, and so is drawn dashed.
    pub dashed: bool,
}

impl Series {
    /// A series drawn solid.
    pub const fn new(name: &'static str, colour: &'static str) -> Self {
        Self {
            name,
            colour,
            dashed: false,
        }
    }
}

/// Colours that stay apart under the common kinds of colour blindness.
pub mod colour {
    /// `Policy::Adaptive`.
    pub const ADAPTIVE: &str = "#d55e00";
    /// `Policy::Lru`.
    pub const LRU: &str = "#0072b2";
    /// quick_cache.
    pub const QUICK_CACHE: &str = "#009e73";
    /// moka.
    pub const MOKA: &str = "#cc79a7";
    /// A peer with expiry, where peers need not be told apart by colour.
    pub const PEER: &str = "#6e7781";
    /// A peer without expiry.
    pub const NO_EXPIRY: &str = "#c4cbd2";
}

const WIDTH: f64 = 900.0;
const MARGIN: f64 = 24.0;
const INK: &str = "#1f2328";
const MUTED: &str = "#57606a";
const GRID: &str = "#d8dee4";

/// One picture of two, the second below the first.
pub(crate) fn stack(upper: &str, lower: &str) -> String {
    let height = |svg: &str| -> Option<f64> {
        svg.split_once("height=\"")?
            .1
            .split_once('"')?
            .0
            .parse()
            .ok()
    };
    let [top, rest] = [upper, lower].map(|svg| height(svg).expect("a picture has a height"));
    let height = top + rest;
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
         viewBox=\"0 0 {WIDTH} {height}\">\n{upper}\
         <g transform=\"translate(0 {top})\">\n{lower}</g>\n</svg>\n"
    )
}

#[derive(Clone, Copy)]
enum Text {
    Title,
    Heading,
    Label,
    Note,
}

struct Svg(String);

impl Svg {
    fn new(height: f64, title: &str, subtitle: &str) -> Self {
        let mut svg = Self(format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
             viewBox=\"0 0 {WIDTH} {height}\" role=\"img\" \
             font-family=\"Helvetica, Arial, sans-serif\">\n<title>{}</title>\n",
            escape(title)
        ));
        svg.element(format!(
            r##"rect x="0.5" y="0.5" width="{}" height="{}" rx="8" fill="#fff" stroke="{GRID}""##,
            WIDTH - 1.0,
            height - 1.0
        ));
        svg.text((MARGIN, 36.0), Text::Title, "start", title);
        svg.text((MARGIN, 57.0), Text::Note, "start", subtitle);
        svg
    }

    fn element(&mut self, tag_and_attributes: String) {
        self.0 += &format!("<{tag_and_attributes}/>\n");
    }

    fn text(&mut self, (x, y): (f64, f64), kind: Text, anchor: &str, text: &str) {
        let (size, weight, fill) = match kind {
            Text::Title => (19, "bold", INK),
            Text::Heading => (14, "bold", INK),
            Text::Label => (13, "normal", INK),
            Text::Note => (12, "normal", MUTED),
        };
        self.0 += &format!(
            "<text x=\"{x:.1}\" y=\"{y:.1}\" font-size=\"{size}\" font-weight=\"{weight}\" \
             fill=\"{fill}\" text-anchor=\"{anchor}\">{}</text>\n",
            escape(text)
        );
    }

    fn line(&mut self, points: &[(f64, f64)], colour: &str, width: f64, dashed: bool) {
        let points: Vec<_> = points
            .iter()
            .map(|(x, y)| format!("{x:.1},{y:.1}"))
            .collect();
        self.element(format!(
            r#"polyline points="{}" fill="none" stroke="{colour}" stroke-width="{width}"{}"#,
            points.join(" "),
            if dashed {
                r#" stroke-dasharray="5 4""#
            } else {
                ""
            }
        ));
    }

    fn finish(self) -> String {
        self.0 + "</svg>\n"
    }
}

fn escape(text: &str) -> String {
    let text = text.replace(char::is_control, " ");
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}
