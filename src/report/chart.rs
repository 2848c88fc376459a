//! Draws one figure as SVG.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::axis::Axis;
use super::curve::{Point, Sample};
use super::label::{printable, wrap};

/// Twice the size it is shown at, since plotters rounds to whole pixels.
const WIDTH: u32 = 1120;
const PLOT_HEIGHT: u32 = 720;
const FONT: (&str, u32) = ("sans-serif", 34);
/// A generous width for one character, since no font is at hand to measure.
const CHARACTER: i32 = 16;
const LEGEND_ROW: i32 = 42;
const LEGEND_MARGIN: i32 = 40;
/// The characters in a line of a legend's entry, and of a row's name.
const LEGEND_WIDTH: usize = 58;
const NAME_WIDTH: usize = 30;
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
type Plot<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<Axis, Axis>>;

pub(super) struct Line {
    /// Picks the colour, so that a setting keeps its look in every figure.
    pub index: usize,
    pub label: String,
    /// One for all the seeds together, or one for each.
    pub strands: Vec<Vec<Sample>>,
    /// Where runs diverged.
    pub crosses: Vec<Point>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Style {
    /// Lines with bands, and a legend.
    Curves,
    /// Joined points with error bars.
    Points,
}

pub(super) fn draw(x: &Axis, y: &Axis, lines: &[Line], style: Style) -> Result<String> {
    let (places, legend_height) = legend_places(if style == Style::Curves { lines } else { &[] });
    svg(PLOT_HEIGHT + legend_height as u32, |root| {
        let (plot, legend) = root.split_vertically(PLOT_HEIGHT);
        draw_plot(&plot, x, y, lines, style)?;
        for (line, &(left, middle)) in lines.iter().zip(&places) {
            let ends = [(left, middle), (left + 44, middle)];
            legend.draw(&PathElement::new(ends, colour(line).stroke_width(5)))?;
            draw_marker(&legend, line, (left + 22, middle))?;
            draw_text(&legend, &wrap(&line.label, LEGEND_WIDTH), HPos::Left, (left + 54, middle))?;
        }
        Ok(())
    })
}

/// As [`Style::Points`] turned on its side, so that long names have room. A sample's x counts the
/// rows from the top.
pub(super) fn draw_rows(names: &[&str], values: &Axis, line: &Line) -> Result<String> {
    let names = Vec::from_iter(names.iter().map(|name| wrap(name, NAME_WIDTH)));
    let row_height = 24 + LEGEND_ROW * names.iter().map(Vec::len).max().unwrap_or(1) as i32;
    let ticks = (0..names.len()).map(|row| (-(row as f64), String::new())).collect();
    let rows = Axis { title: String::new(), low: 0.5 - names.len() as f64, high: 0.5, ticks };
    svg(130 + row_height as u32 * names.len() as u32, |area| {
        let plot = area.margin(0, 0, width_of(&names.concat()) + 30, 0);
        let mut chart = draw_axes(&plot, values, &rows, 0)?;
        for (name, &(row, _)) in names.iter().zip(&rows.ticks) {
            let (left, middle) = chart.backend_coord(&(values.low, row));
            let first = middle - LEGEND_ROW * (name.len() as i32 - 1) / 2;
            draw_text(area, name, HPos::Right, (left - 18, first))?;
        }
        for &Sample { x, mean, low, high } in line.strands.iter().flatten() {
            let bar = PathElement::new([(low, -x), (high, -x)], colour(line).stroke_width(3));
            chart.draw_series([bar])?;
            chart.draw_series([Circle::new((mean, -x), 8, colour(line).filled())])?;
        }
        draw_crosses(&mut chart, line, |(row, value)| (value, -row))
    })
}

fn svg(height: u32, draw: impl FnOnce(&Area) -> Result<()>) -> Result<String> {
    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        root.fill(&WHITE)?;
        draw(&root)?;
        root.present()?;
    }
    let size = |scale: u32| format!("width=\"{}\" height=\"{}\"", WIDTH / scale, height / scale);
    Ok(svg.replacen(&size(1), &format!("{} stroke-linejoin=\"round\"", size(2)), 1))
}

fn width_of<'a>(texts: impl IntoIterator<Item = &'a String>) -> i32 {
    CHARACTER * texts.into_iter().map(|text| text.chars().count() as i32).max().unwrap_or(0)
}

/// `middle` is that of the first row.
fn draw_text(area: &Area, rows: &[String], side: HPos, (x, middle): (i32, i32)) -> Result<()> {
    let font = TextStyle::from(FONT).pos(Pos::new(side, VPos::Center));
    let draw =
        |(row, text): (i32, &String)| area.draw_text(text, &font, (x, middle + LEGEND_ROW * row));
    Ok((0..).zip(rows).try_for_each(draw)?)
}

/// `left` is the room for the labels of `y`.
fn draw_axes<'a, 'b>(area: &'a Area<'b>, x: &Axis, y: &Axis, left: i32) -> Result<Plot<'a, 'b>> {
    let mut chart = ChartBuilder::on(area)
        .margin(20)
        .margin_right(50)
        .x_label_area_size(90)
        .y_label_area_size(left)
        .build_cartesian_2d(x.clone(), y.clone())?;
    chart
        .configure_mesh()
        .light_line_style(TRANSPARENT)
        .bold_line_style(BLACK.mix(0.1).stroke_width(2))
        .axis_style(BLACK.stroke_width(2))
        .set_all_tick_mark_size(8)
        .label_style(FONT)
        .x_desc(printable(&x.title))
        .y_desc(printable(&y.title))
        .x_label_formatter(&|at| x.label(*at))
        .y_label_formatter(&|at| y.label(*at))
        .draw()?;
    Ok(chart)
}

fn draw_crosses(chart: &mut Plot, line: &Line, place: fn(Point) -> Point) -> Result<()> {
    let cross = |&at| Cross::new(place(at), 11, colour(line).stroke_width(5));
    Ok(chart.draw_series(line.crosses.iter().map(cross)).map(drop)?)
}

fn draw_plot(area: &Area, x: &Axis, y: &Axis, lines: &[Line], style: Style) -> Result<()> {
    let mut chart = draw_axes(area, x, y, 64 + width_of(y.ticks.iter().map(|tick| &tick.1)))?;
    let edge = |samples: &[Sample], pick: fn(&Sample) -> f64| {
        Vec::from_iter(samples.iter().map(|s| (s.x, pick(s))))
    };
    let strands = || lines.iter().flat_map(|line| line.strands.iter().map(move |one| (line, one)));
    for (line, samples) in strands().filter(|(_, all)| all.iter().any(|s| s.low < s.high)) {
        let (lows, highs) = (edge(samples, |s| s.low), edge(samples, |s| s.high));
        if style == Style::Curves {
            let outline = Vec::from_iter(lows.into_iter().chain(highs.into_iter().rev()));
            chart.draw_series([Polygon::new(outline, colour(line).mix(0.18))])?;
        } else {
            let bar = |(low, high)| PathElement::new([low, high], colour(line).stroke_width(3));
            chart.draw_series(lows.into_iter().zip(highs).map(bar))?;
        }
    }
    for (line, samples) in strands() {
        let means = edge(samples, |s| s.mean);
        // A curve that runs off an edge must not be drawn along it.
        let is_outside = |axis: &Axis, a: f64, b: f64| a.min(b) > axis.high || a.max(b) < axis.low;
        let is_hidden = |a: &Point, b: &Point| is_outside(x, a.0, b.0) || is_outside(y, a.1, b.1);
        for piece in means.chunk_by(|a, b| !is_hidden(a, b)).filter(|piece| piece.len() > 1) {
            chart.draw_series(LineSeries::new(piece.to_vec(), colour(line).stroke_width(4)))?;
        }
        if style != Style::Curves || means.len() == 1 {
            chart.draw_series(means.iter().map(|&at| Circle::new(at, 8, colour(line).filled())))?;
        }
        for at in means.iter().step_by(means.len().div_ceil(8).max(1)) {
            draw_marker(area, line, chart.backend_coord(at))?;
        }
    }
    lines.iter().try_for_each(|line| draw_crosses(&mut chart, line, |at| at))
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

/// The left end and the middle height of each legend entry, flowing in rows under the plot, and the
/// height of them all.
fn legend_places(lines: &[Line]) -> (Vec<(i32, i32)>, i32) {
    let (mut left, mut middle, mut height) = (LEGEND_MARGIN, LEGEND_ROW / 2, 0);
    let mut place = |line: &Line| {
        let rows = wrap(&line.label, LEGEND_WIDTH);
        let width = 80 + width_of(&rows);
        if left > LEGEND_MARGIN && left + width > WIDTH as i32 {
            (left, middle) = (LEGEND_MARGIN, height);
        }
        left += width;
        height = height.max(middle + LEGEND_ROW * rows.len().max(1) as i32);
        (left - width, middle)
    };
    (lines.iter().map(&mut place).collect(), height)
}
