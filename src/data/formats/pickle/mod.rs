//! Python's pickles of protocols 0 to 5, read as data. Nothing is run: a call is kept as a record
//! of what was asked for, and any name but those of arrays and tensors is refused.

mod objects;
mod parser;
pub(crate) mod state_dict;

pub(crate) use self::parser::parse;
