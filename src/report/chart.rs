//! Draws one figure as SVG.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::axis::Axis;
use super::curve::{Point, Sample};

/// Twice the size it is shown at, since plotters rounds to whole pixels.
const WIDTH: u32 = 1120;
const PLOT_HEIGHT: u32 = 720;
const FONT: (&str, u32) = ("sans-serif", 34);
/// A generous width for one character, since no font is at hand to measure.
const CHARACTER: i32 = 16;
const LEGEND_ROW: i32 = 42;
const LEGEND_MARGIN: i32 = 40;
/// Okabe and Ito's colours, which stay apart for colour-blind readers. Their yellow is too faint
/// for a line on white, and grey takes its place.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(153, 153, 153),
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub(super) struct Line {
    /// Picks the colour, so that a setting keeps its look in every figure.
    pub index: usize,
    pub label: String,
    pub samples: Vec<Sample>,
    /// Where runs diverged.
    pub crosses: Vec<Point>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Style {
    /// Lines with bands, and a legend.
    Curves,
    /// Points with error bars.
    Points { are_joined: bool },
}

pub(super) fn draw(x: &Axis, y: &Axis, lines: &[Line], style: Style) -> Result<String> {
    let places = if style == Style::Curves { legend_places(lines) } else { Vec::new() };
    let legend_height = places.last().map_or(0, |place| (place.1 + LEGEND_ROW) as u32);
    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, (WIDTH, PLOT_HEIGHT + legend_height))
            .into_drawing_area();
        root.fill(&WHITE)?;
        let (plot, legend) = root.split_vertically(PLOT_HEIGHT);
        draw_plot(&plot, x, y, lines, style)?;
        for (line, &(left, middle)) in lines.iter().zip(&places) {
            legend.draw(&PathElement::new(
                [(left, middle), (left + 44, middle)],
                colour(line).stroke_width(5),
            ))?;
            draw_marker(&legend, line, (left + 22, middle))?;
            let font = TextStyle::from(FONT).pos(Pos::new(HPos::Left, VPos::Center));
            legend.draw_text(&printable(&line.label, 60), &font, (left + 54, middle))?;
        }
        root.present()?;
    }
    let size = |scale: u32| {
        format!("width=\"{}\" height=\"{}\"", WIDTH / scale, (PLOT_HEIGHT + legend_height) / scale)
    };
    Ok(svg.replacen(&size(1), &format!("{} stroke-linejoin=\"round\"", size(2)), 1))
}

fn draw_plot(area: &Area, x: &Axis, y: &Axis, lines: &[Line], style: Style) -> Result<()> {
    let widest = y.ticks.iter().map(|tick| tick.1.chars().count() as i32).max().unwrap_or(0);
    let mut chart = ChartBuilder::on(area)
        .margin(20)
        .margin_right(50)
        .x_label_area_size(90)
        .y_label_area_size(64 + CHARACTER * widest)
        .build_cartesian_2d(x.clone(), y.clone())?;
    let longest = (56 / x.ticks.len().max(1)).max(6);
    chart
        .configure_mesh()
        .light_line_style(TRANSPARENT)
        .bold_line_style(BLACK.mix(0.1).stroke_width(2))
        .axis_style(BLACK.stroke_width(2))
        .set_all_tick_mark_size(8)
        .label_style(FONT)
        .x_desc(printable(&x.title, 60))
        .y_desc(printable(&y.title, 40))
        .x_label_formatter(&|at| printable(&x.label(*at), longest))
        .y_label_formatter(&|at| y.label(*at))
        .draw()?;

    let edge = |line: &Line, pick: fn(&Sample) -> f64| {
        Vec::from_iter(line.samples.iter().map(|s| (s.x, pick(s))))
    };
    for line in lines.iter().filter(|line| line.samples.iter().any(|s| s.low < s.high)) {
        let (lows, highs) = (edge(line, |s| s.low), edge(line, |s| s.high));
        if style == Style::Curves {
            let outline = Vec::from_iter(lows.into_iter().chain(highs.into_iter().rev()));
            chart.draw_series([Polygon::new(outline, colour(line).mix(0.18))])?;
        } else {
            let bar = |(low, high)| PathElement::new([low, high], colour(line).stroke_width(3));
            chart.draw_series(lows.into_iter().zip(highs).map(bar))?;
        }
    }
    for line in lines {
        let means = edge(line, |s| s.mean);
        if style != (Style::Points { are_joined: false }) {
            // A curve that runs off the top must not be drawn along it.
            let is_hidden = |a: &Point, b: &Point| a.1 > y.high && b.1 > y.high;
            for piece in means.chunk_by(|a, b| !is_hidden(a, b)).filter(|piece| piece.len() > 1) {
                chart.draw_series(LineSeries::new(
                    piece.iter().copied(),
                    colour(line).stroke_width(4),
                ))?;
            }
        }
        if style != Style::Curves || means.len() == 1 {
            chart.draw_series(means.iter().map(|&at| Circle::new(at, 8, colour(line).filled())))?;
        }
        for at in means.iter().step_by(means.len().div_ceil(8).max(1)) {
            draw_marker(area, line, chart.backend_coord(at))?;
        }
        chart.draw_series(
            line.crosses.iter().map(|&at| Cross::new(at, 11, colour(line).stroke_width(5))),
        )?;
    }
    Ok(())
}

fn colour(line: &Line) -> RGBColor {
    COLOURS[line.index % COLOURS.len()]
}

/// Once the colours have run out, a shape tells the lines apart.
fn draw_marker(area: &Area, line: &Line, (x, y): (i32, i32)) -> Result<()> {
    let fill = colour(line).filled();
    match (line.index / COLOURS.len()) % 4 {
        0 => {}
        1 => area.draw(&Circle::new((x, y), 9, fill))?,
        2 => area.draw(&TriangleMarker::new((x, y), 12, fill))?,
        _ => area.draw(&Rectangle::new([(x - 8, y - 8), (x + 8, y + 8)], fill))?,
    }
    Ok(())
}

/// The left end and the middle height of each legend entry, flowing in rows under the plot.
fn legend_places(lines: &[Line]) -> Vec<(i32, i32)> {
    let (mut left, mut middle) = (LEGEND_MARGIN, LEGEND_ROW / 2);
    let mut place = |line: &Line| {
        let width = 80 + CHARACTER * printable(&line.label, 60).chars().count() as i32;
        if left > LEGEND_MARGIN && left + width > WIDTH as i32 {
            (left, middle) = (LEGEND_MARGIN, middle + LEGEND_ROW);
        }
        left += width;
        (left - width, middle)
    };
    lines.iter().map(&mut place).collect()
}

/// At most `longest` characters, cut in the middle, and none that XML forbids. plotters does the
/// escaping.
fn printable(text: &str, longest: usize) -> String {
    let is_forbidden = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
    let mut characters = Vec::from_iter(text.replace(is_forbidden, " ").chars());
    if characters.len() > longest {
        characters.splice(longest / 2..characters.len() - (longest - 1) / 2, ['…']);
    }
    characters.into_iter().collect()
}
