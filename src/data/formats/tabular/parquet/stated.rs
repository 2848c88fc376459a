//! The types that Parquet lacks, and that Arrow and pandas note in a file's metadata.

use std::collections::HashMap;

use base64::Engine;
use parquet::file::metadata::KeyValue;
use serde_json::Value as Json;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stated {
    Categories,
    /// In so many seconds each.
    Duration(f64),
}

const SECONDS: [(&str, f64); 4] = [("s", 1.0), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9)];

/// By column. `None` if the metadata is damaged.
pub(super) fn types(metadata: &[KeyValue]) -> Option<HashMap<String, Stated>> {
    let under = |key| metadata.iter().find(|entry| entry.key == key)?.value.as_deref();
    match (under("ARROW:schema"), under("pandas")) {
        (Some(schema), _) => by_arrow(&base64::prelude::BASE64_STANDARD.decode(schema).ok()?),
        (_, Some(json)) => by_pandas(&serde_json::from_str(json).ok()?),
        _ => Some(HashMap::new()),
    }
}

fn by_pandas(metadata: &Json) -> Option<HashMap<String, Stated>> {
    let stated = |column: &Json| {
        let unit = column["numpy_type"].as_str()?.strip_prefix("timedelta64[");
        let seconds =
            SECONDS.iter().find(|(name, _)| unit.and_then(|it| it.strip_suffix(']')) == Some(name));
        let categories = (column["pandas_type"] == "categorical").then_some(Stated::Categories);
        let name = column["field_name"].as_str().or(column["name"].as_str())?;
        Some((name.into(), categories.or(seconds.map(|&(_, unit)| Stated::Duration(unit)))?))
    };
    Some(metadata["columns"].as_array()?.iter().filter_map(stated).collect())
}

/// The numbers are those of Arrow's `Message.fbs` and `Schema.fbs`. arrow-ipc reads these too, but
/// brings five more crates for the sake of two fields.
fn by_arrow(message: &[u8]) -> Option<HashMap<String, Stated>> {
    const DURATION: u8 = 18;
    // A length comes first, and since Arrow 0.15 a mark before that.
    let bytes = message.strip_prefix(&[0xff; 4]).unwrap_or(message).get(4..)?;
    let schema = Place { bytes, at: 0 }.follow()?.field(2)?.follow()?;
    let (fields, mut types) = (schema.field(1)?.follow()?, HashMap::new());
    for index in 1..=fields.number()? {
        let field = fields.after(4 * index).follow()?;
        let stated = if field.field(4).is_some() {
            Stated::Categories
        } else if field.field(2).and_then(Place::read) == Some([DURATION]) {
            let unit = field.field(3)?.follow()?.field(0).map_or(Some([1]), Place::read)?;
            Stated::Duration(SECONDS.get(usize::from(unit[0]))?.1)
        } else {
            continue;
        };
        let name = field.field(0)?.follow()?;
        let name = bytes.get(name.at + 4..)?.get(..name.number()?)?;
        types.insert(String::from_utf8_lossy(name).into(), stated);
    }
    Some(types)
}

/// In a FlatBuffer.
#[derive(Clone, Copy)]
struct Place<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl Place<'_> {
    fn read<const N: usize>(self) -> Option<[u8; N]> {
        self.bytes.get(self.at..)?.first_chunk().copied()
    }

    fn number(self) -> Option<usize> {
        Some(u32::from_le_bytes(self.read()?) as usize)
    }

    fn after(self, bytes: usize) -> Self {
        Self { at: self.at + bytes, ..self }
    }

    /// What the offset here points to.
    fn follow(self) -> Option<Self> {
        Some(self.after(self.number()?))
    }

    /// Of the table that starts here, unless it is left at its default.
    fn field(self, index: usize) -> Option<Self> {
        let back = i32::from_le_bytes(self.read()?) as isize;
        let list = Self { at: self.at.checked_add_signed(-back)?, ..self };
        let entry = |at| Some(usize::from(u16::from_le_bytes(list.after(at).read()?)));
        let at = Some(4 + 2 * index).filter(|&at| Some(at) < entry(0))?;
        Some(self.after(entry(at).filter(|&offset| offset > 0)?))
    }
}
