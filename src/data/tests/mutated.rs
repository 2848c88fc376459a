//! Every reader on seeded corruptions of a good file: it reads something usable, or names the file.

use std::path::Path;

use anyhow::Result;

use super::images::{self, cifar_record, idx_files, write_cifar10};
use super::{gzip, tables};
use crate::data::formats::{libsvm, ratings};
use crate::data::named::sources::MNIST;
use crate::data::{Images, ReaderVersion, Samples, Table};
use crate::distributed::Shard;
use crate::testing::{Scratch, mutations};

fn feed(scratch: &Scratch, file: &str, original: &[u8], read: impl Fn(&Path) -> Result<()>) {
    let mut refused = 0;
    for bytes in mutations(original, 1000).chain(mutations(&gzip(original), 300)) {
        if let Err(error) = read(&scratch.write(file, bytes)) {
            assert!(format!("{error:#}").contains(file), "{error:#}");
            refused += 1;
        }
    }
    assert!((300..1300).contains(&refused), "{file}: {refused} refused");
    scratch.write(file, original);
}

fn assert_sound_table(table: &Table) {
    let mut entries = (0..table.count()).flat_map(|row| table.row(row));
    assert!(entries.all(|(column, value)| column < table.width && value.is_finite()));
}

fn assert_sound_images(images: &Images) {
    assert_eq!(
        images.pixels.concat().len(),
        images.count() * images.shape.iter().product::<usize>()
    );
    assert!(images.labels.iter().all(|label| (0.0..10.0).contains(label)));
}

#[test]
fn libsvm() {
    let read = |path: &Path| {
        libsvm::load((path, None), 0, ReaderVersion::LATEST, Shard::WHOLE)
            .map(|(train, ..)| assert_sound_table(&train))
    };
    feed(&Scratch::new(), "rows.txt", tables::ROWS.as_bytes(), read);
}

#[test]
fn ratings() {
    let read = |path: &Path| ratings::load(path).map(|table| assert_sound_table(&table));
    feed(&Scratch::new(), "ratings.txt", tables::RATINGS.as_bytes(), read);
}

#[test]
fn idx_and_cifar() {
    let scratch = Scratch::new();
    let read = |name| {
        images::load(name, scratch.0.path()).map(|splits| assert_sound_images(&splits.train))
    };
    MNIST.files.iter().zip(idx_files()).for_each(|(file, bytes)| _ = scratch.write(file, bytes));
    for (file, bytes) in MNIST.files.iter().zip(idx_files()).skip(1).take(2) {
        feed(&scratch, file, &bytes, |_| read("mnist"));
    }
    write_cifar10(&scratch, ".");
    feed(&scratch, "data_batch_1.bin", &cifar_record(&[1], [1, 2, 3]), |_| read("cifar10"));
}
