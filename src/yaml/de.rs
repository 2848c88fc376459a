//! Reads typed values out of a [`Node`] tree. The type decides how a scalar is understood, and
//! every error carries the file, the line and the dotted key.
//!
//! An enum is written `NAME`, `{name: NAME, option: ...}` or `{NAME: options}`. In the last form,
//! and for a struct whose first field is `name`, a lone value stands for the first field.
//! Where a list is expected, a lone value is a list of one.

use std::fmt;

use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Error as _, Visitor};

use super::node::{Node, Source, Value};
use super::{names, number, path};

pub(crate) fn parse_flag(text: &str) -> Option<bool> {
    match text.trim().to_lowercase().as_str() {
        "true" | "yes" | "y" | "on" | "1" => Some(true),
        "false" | "no" | "n" | "off" | "0" => Some(false),
        _ => None,
    }
}

/// Reads `node`, which is the value of the dotted `key`.
pub(crate) fn read<T: DeserializeOwned>(node: &Node, key: &str) -> Result<T, Error> {
    let reader = Reader::new(node, key.into());
    T::deserialize(reader.clone()).map_err(|error| reader.place(error))
}

#[derive(Debug, thiserror::Error)]
#[error("{}{message}", place.as_ref().map(|place| format!("{place}: ")).unwrap_or_default())]
pub(crate) struct Error {
    message: String,
    place: Option<String>,
}

impl Error {
    pub fn at(node: &Node, key: &str, message: impl fmt::Display) -> Self {
        Reader::new(node, key.into()).place(Self::custom(message))
    }
}

impl de::Error for Error {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self { message: message.to_string(), place: None }
    }

    fn missing_field(field: &'static str) -> Self {
        Self::custom(format!("`{field}` is missing. Add it"))
    }
}

#[derive(Clone)]
struct Reader<'a> {
    node: &'a Node,
    key: String,
    lone_value_is_first_field: bool,
}

impl<'a> Reader<'a> {
    fn new(node: &'a Node, key: String) -> Self {
        Self { node, key, lone_value_is_first_field: false }
    }

    fn child<'b>(&self, node: &'b Node, name: &str) -> Reader<'b> {
        let key = if self.key.is_empty() { name.into() } else { format!("{}.{name}", self.key) };
        Reader::new(node, key)
    }

    /// Gives `error` this place, unless a value further in already gave it one.
    fn place(&self, mut error: Error) -> Error {
        error.place.get_or_insert_with(|| match self.key.as_str() {
            "" => self.node.origin.to_string(),
            key => format!("{}: {key}", self.node.origin),
        });
        error
    }

    fn feed<'de, S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self.clone()).map_err(|error| self.place(error))
    }

    fn expected(&self, what: &str) -> Error {
        Error::custom(format!("expected {what}, found {}", self.node.describe()))
    }

    fn text(&self, what: &str) -> Result<&'a str, Error> {
        self.node.text().ok_or_else(|| self.expected(what))
    }

    fn unknown_key(&self, key: &str, node: &Node, fields: &[&str]) -> Error {
        let message = match key.split_once([':', '=']) {
            Some((name, value)) if fields.contains(&name.trim()) => {
                format!("write `{}: {}`, with a colon and a space", name.trim(), value.trim())
            }
            _ if number::parse_real(key).is_ok() => {
                format!("a comma splits a number before `{key}`. Write it as in 0.5 or 10_000")
            }
            _ => {
                let public = fields.iter().copied().filter(|field| !is_internal(field));
                names::unknown("key", key, &Vec::from_iter(public))
            }
        };
        Error::at(node, &self.key, message)
    }
}

/// Whether only the upgrade of a stored spec may set it.
fn is_internal(key: &str) -> bool {
    key.starts_with('_')
}

macro_rules! read_as {
    ($target:ident: $($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.$target(visitor)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Reader<'_> {
    type Error = Error;

    read_as!(deserialize_u64: deserialize_u8 deserialize_u16 deserialize_u32);
    read_as!(deserialize_f64: deserialize_f32);
    read_as!(deserialize_any: deserialize_str deserialize_string deserialize_identifier);
    read_as!(deserialize_i64: deserialize_i8 deserialize_i16 deserialize_i32);
    serde::forward_to_deserialize_any! { char bytes byte_buf unit tuple_struct }

    fn deserialize_i64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let whole = self.text("a whole number")?.trim().replace('_', "").parse();
        visitor.visit_i64(whole.map_err(|_| self.expected("a whole number"))?)
    }

    fn deserialize_tuple<V: Visitor<'de>>(
        self,
        size: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        match &self.node.value {
            Value::List(items) if items.len() == size => self.deserialize_seq(visitor),
            _ => Err(self.expected(&format!("a list of {size} values"))),
        }
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        de::VariantAccess::unit_variant(self).and_then(|()| visitor.visit_unit())
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let Value::Map(written) = &self.node.value else {
            return Err(self.expected("keys and values"));
        };
        let entries =
            Vec::from_iter(written.iter().map(|(key, node)| (&**key, self.child(node, key))));
        visitor.visit_map(Entries { rest: entries.into_iter(), value: None })
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_str(self.text("a single value")?)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let flag = parse_flag(self.text("true or false")?);
        visitor.visit_bool(flag.ok_or_else(|| self.expected("true or false"))?)
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_u64(number::parse_count(self.text("a whole number")?).map_err(Error::custom)?)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_f64(number::parse_real(self.text("a number")?).map_err(Error::custom)?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.node.value {
            Value::Null => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        if name != path::TYPE_NAME {
            return visitor.visit_newtype_struct(self);
        }
        let resolved = path::resolve(self.text("a path")?, self.node.origin.folder());
        let resolved = resolved.to_str().ok_or_else(|| self.expected("a path that is UTF-8"))?;
        visitor.visit_newtype_struct(StrDeserializer::new(resolved))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let items = match &self.node.value {
            Value::List(items) => items,
            Value::Text(text) if !text.contains(',') && !is_several_numbers(text) => {
                std::slice::from_ref(self.node)
            }
            _ => return Err(self.expected("a list, as in [1, 2]")),
        };
        let readers = items.iter().enumerate().map(|(i, item)| self.child(item, &i.to_string()));
        visitor.visit_seq(Items(readers))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let first = fields.first().copied();
        let mut entries = Vec::new();
        match (&self.node.value, first) {
            (Value::Map(written), _) => {
                for (key, node) in written {
                    let may_be_set =
                        !is_internal(key) || matches!(*node.origin.source, Source::Upgrade);
                    match fields.iter().find(|field| may_be_set && **field == &**key) {
                        Some(_) if node.value == Value::Null => {}
                        Some(field) => entries.push((*field, self.child(node, key))),
                        None if node.is_template => {}
                        None => return Err(self.unknown_key(key, node, fields)),
                    }
                }
            }
            (Value::Blank | Value::Null, _) if self.lone_value_is_first_field => {}
            (Value::Text(_), Some(first)) if self.lone_value_is_first_field || first == "name" => {
                entries.push((first, self.clone()));
            }
            _ => {
                let example = format!("keys and values, as in {{{}: ...}}", first.unwrap_or("key"));
                return Err(self.expected(&example));
            }
        }
        visitor.visit_map(Entries { rest: entries.into_iter(), value: None })
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let variant = |typed: &str| names::find("name", typed, variants).map(|i| variants[i]);
        let wanted = format!("one of {}", variants.join(", "));
        if let Some((name, options)) = self.node.split_name() {
            let typed = Reader::new(name, self.key.clone()).text(&wanted)?;
            let name = variant(typed).map_err(|message| Error::at(name, &self.key, message))?;
            return visitor.visit_enum(Variant(name, Reader::new(&options, self.key)));
        }
        match self.node.entries() {
            [(typed, options)] => {
                let name = variant(typed).map_err(Error::custom)?;
                let options =
                    Reader { lone_value_is_first_field: true, ..self.child(options, name) };
                visitor.visit_enum(Variant(name, options))
            }
            [] => Err(self.expected(&wanted)),
            _ => Err(Error::custom(format!("`name` is missing. Add it, as {wanted}"))),
        }
    }
}

fn is_several_numbers(text: &str) -> bool {
    text.trim().contains(' ')
        && text.split_whitespace().all(|word| number::parse_real(word).is_ok())
}

struct Items<I>(I);

impl<'de, 'a, I: Iterator<Item = Reader<'a>>> de::SeqAccess<'de> for Items<I> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        self.0.next().map(|reader| reader.feed(seed)).transpose()
    }
}

struct Entries<'a> {
    rest: std::vec::IntoIter<(&'a str, Reader<'a>)>,
    value: Option<Reader<'a>>,
}

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        let Some((key, value)) = self.rest.next() else { return Ok(None) };
        self.value = Some(value);
        seed.deserialize(StrDeserializer::new(key)).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        self.value.take().ok_or_else(|| Error::custom("a value has no key"))?.feed(seed)
    }
}

struct Variant<'a>(&'static str, Reader<'a>);

impl<'de, 'a> de::EnumAccess<'de> for Variant<'a> {
    type Error = Error;
    type Variant = Reader<'a>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Reader<'a>), Error> {
        Ok((seed.deserialize(StrDeserializer::new(self.0))?, self.1))
    }
}

impl<'de> de::VariantAccess<'de> for Reader<'_> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        match &self.node.value {
            Value::Blank | Value::Null => Ok(()),
            Value::Map(entries) if entries.is_empty() => Ok(()),
            _ => Err(self.place(Error::custom("takes no options. Remove them"))),
        }
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        self.feed(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Error> {
        de::Deserializer::deserialize_seq(self, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        de::Deserializer::deserialize_struct(self, "", fields, visitor)
    }
}
