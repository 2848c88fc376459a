//! A generated table of flats, for tests of how well a model does.

use crate::sandbox::{Sandbox, noise};

/// Writes `train.csv` and `test.csv`, whose last column `y` is made from a flat's price. That jumps
/// at some areas, and depends on whether the floor is known. `lot` is noise.
pub fn with_flats(rows: usize, y: impl Fn(f64) -> String) -> Sandbox {
    let sandbox = Sandbox::new();
    for (seed, file) in [(1, "train.csv"), (2, "test.csv")] {
        let bytes = Vec::from_iter(noise(seed).take(5 * rows).map(f64::from));
        let row = |bytes: &[f64]| {
            let (area, city) = (20.0 + bytes[0] / 2.0, (bytes[1] / 86.0) as usize);
            let floor = Some((bytes[2] / 25.0).floor()).filter(|&floor| floor < 8.0);
            let price = area
                + 40.0 * f64::from(area > 70.0)
                + 20.0 * city as f64
                + floor.map_or(50.0, |floor| floor);
            let (city, floor) =
                (["Bern", "Köln", "Oslo"][city], floor.map(|floor| floor.to_string()));
            format!(
                "{area},{city},{},{},{}\n",
                floor.unwrap_or_default(),
                bytes[3] / 8.0,
                y(price + bytes[4] / 8.0)
            )
        };
        sandbox.write(
            file,
            format!("area,city,floor,lot,y\n{}", String::from_iter(bytes.chunks(5).map(row))),
        );
    }
    sandbox
}

pub const DATA: &str = "data: {name: csv, path: train.csv, target: y, test_path: test.csv}";

pub fn price(price: f64) -> String {
    format!("{price:.2}")
}

pub fn is_dear(price: f64) -> String {
    if price > 190.0 { "dear" } else { "cheap" }.into()
}

/// A class that no column tells.
pub fn coin(price: f64) -> String {
    if ((price * 8.0) as u64).is_multiple_of(3) { "heads" } else { "tails" }.into()
}
