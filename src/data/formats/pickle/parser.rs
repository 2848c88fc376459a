//! The stack machine that a pickle is a program for. The opcodes have the names that Python's
//! `pickletools` gives them.

use std::borrow::Cow;
use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};

use super::objects::{Id, Name, Names, Object, Pickle, little_endian};

/// CIFAR-100's training file has about 250,000.
const MAX_OPCODES: usize = 10_000_000;
const MALFORMED: &str = "it is damaged, or is no pickle";

struct Parser<'a> {
    rest: &'a [u8],
    names: Names,
    objects: Vec<Object<'a>>,
    stack: Vec<Id>,
    /// The stack's height at each open MARK.
    marks: Vec<usize>,
    memo: HashMap<usize, Id>,
}

/// A file that is one pickle, of plain values and NumPy arrays.
pub(crate) fn parse(bytes: &[u8]) -> Result<Pickle<'_>> {
    let (pickle, rest) = parse_first(bytes, Name::of_numpy)?;
    let last = bytes.len() - rest.len() - 1;
    // Several batches dumped into one file would be cut to the first.
    ensure!(rest.is_empty(), "byte {last}: the pickle ends, but the file goes on");
    Ok(pickle)
}

/// The pickle that the `bytes` start with, and what follows it.
pub(super) fn parse_first(bytes: &[u8], names: Names) -> Result<(Pickle<'_>, &[u8])> {
    let (objects, stack, marks, memo) = Default::default();
    let mut parser = Parser { rest: bytes, names, objects, stack, marks, memo };
    for _ in 0..MAX_OPCODES {
        let offset = bytes.len() - parser.rest.len();
        if let Some(root) = parser.step().with_context(|| format!("byte {offset}"))? {
            return Ok((Pickle { objects: parser.objects, root }, parser.rest));
        }
    }
    bail!("it has over the limit of {MAX_OPCODES} opcodes")
}

impl<'a> Parser<'a> {
    /// Follows one opcode, and at STOP gives the result.
    fn step(&mut self) -> Result<Option<Id>> {
        match self.take(1)?[0] {
            b'.' => return self.pop().map(Some),
            // PROTO, FRAME
            0x80 => {
                let protocol = self.number(1)?;
                ensure!(protocol <= 5, "it has protocol {protocol}, and 0 to 5 are read");
            }
            0x95 => _ = self.take(8)?,
            // MARK, POP
            b'(' => self.marks.push(self.stack.len()),
            b'0' => _ = self.pop()?,
            // PUT, BINPUT, LONG_BINPUT, MEMOIZE
            opcode @ (b'p' | b'q' | b'r' | 0x94) => {
                let key = match opcode {
                    b'p' => self.decimal()?,
                    b'q' => self.number(1)?,
                    b'r' => self.number(4)?,
                    _ => self.memo.len(),
                };
                self.memo.insert(key, *self.stack.last().context(MALFORMED)?);
            }
            // GET, BINGET, LONG_BINGET
            opcode @ (b'g' | b'h' | b'j') => {
                let key = match opcode {
                    b'g' => self.decimal()?,
                    b'h' => self.number(1)?,
                    _ => self.number(4)?,
                };
                self.stack.push(*self.memo.get(&key).context(MALFORMED)?);
            }
            // APPEND, SETITEM, APPENDS, SETITEMS
            opcode @ (b'a' | b's' | b'e' | b'u') => {
                let added = match opcode {
                    b'a' => self.pop_last(1)?,
                    b's' => self.pop_last(2)?,
                    _ => self.pop_marked()?,
                };
                match (self.top()?, opcode) {
                    (Object::Sequence(items), b'a' | b'e') => items.extend(added),
                    (Object::Dict(items), b's' | b'u') if added.len() % 2 == 0 => {
                        items.extend(added)
                    }
                    _ => bail!(MALFORMED),
                }
            }
            // BUILD
            b'b' => {
                let given = self.pop()?;
                match self.top()? {
                    Object::Call { state, .. } => *state = Some(given),
                    // A state dict's `_metadata`.
                    Object::Dict(_) => {}
                    _ => bail!(MALFORMED),
                }
            }
            opcode => {
                let object = self.object(opcode)?;
                self.stack.push(self.objects.len());
                self.objects.push(object);
            }
        }
        Ok(None)
    }

    /// What an opcode that makes a new object makes.
    fn object(&mut self, opcode: u8) -> Result<Object<'a>> {
        let integer = |value: Option<i64>| value.map_or(Object::Unread, Object::Int);
        Ok(match opcode {
            // NONE, FLOAT, BINFLOAT
            b'N' => Object::Unread,
            b'F' => self.line().map(|_| Object::Unread)?,
            b'G' => self.take(8).map(|_| Object::Unread)?,
            // NEWTRUE, NEWFALSE, BININT1, BININT2, BININT, LONG1, INT, LONG
            0x88 => Object::Int(1),
            0x89 => Object::Int(0),
            b'K' => integer(little_endian(self.take(1)?, false)),
            b'M' => integer(little_endian(self.take(2)?, false)),
            b'J' => integer(little_endian(self.take(4)?, true)),
            0x8a => integer(little_endian(self.counted(1)?, true)),
            b'I' | b'L' => integer(text(self.line()?)?.trim_end_matches('L').parse().ok()),
            // SHORT_BINSTRING, SHORT_BINBYTES, BINSTRING, BINBYTES, BINBYTES8, BYTEARRAY8, STRING
            b'U' | b'C' => Object::Bytes(self.counted(1)?.into()),
            b'T' | b'B' => Object::Bytes(self.counted(4)?.into()),
            0x8e | 0x96 => Object::Bytes(self.counted(8)?.into()),
            b'S' => Object::Bytes(unquote(self.line()?).context(MALFORMED)?.into()),
            // SHORT_BINUNICODE, BINUNICODE, BINUNICODE8, UNICODE
            0x8c => Object::Text(String::from_utf8_lossy(self.counted(1)?)),
            b'X' => Object::Text(String::from_utf8_lossy(self.counted(4)?)),
            0x8d => Object::Text(String::from_utf8_lossy(self.counted(8)?)),
            b'V' => Object::Text(Cow::Owned(unescape(self.line()?).context(MALFORMED)?)),
            // EMPTY_LIST, EMPTY_TUPLE, LIST, TUPLE, TUPLE1 to TUPLE3, EMPTY_DICT, DICT
            b']' | b')' => Object::Sequence(Vec::new()),
            b'l' | b't' => Object::Sequence(self.pop_marked()?),
            0x85..=0x87 => Object::Sequence(self.pop_last(usize::from(opcode - 0x84))?),
            b'}' => Object::Dict(Vec::new()),
            b'd' => Object::Dict(self.pop_marked()?),
            // GLOBAL, INST
            b'c' | b'i' => {
                let name = (self.names)(text(self.line()?)?, text(self.line()?)?)?;
                ensure!(opcode == b'c', MALFORMED);
                Object::Name(name)
            }
            // STACK_GLOBAL
            0x93 => match [self.pop()?, self.pop()?].map(|id| &self.objects[id]) {
                [Object::Text(name), Object::Text(module)] => {
                    Object::Name((self.names)(module, name)?)
                }
                _ => bail!(MALFORMED),
            },
            // BINPERSID
            b'Q' => Object::External(self.pop()?),
            // REDUCE, NEWOBJ
            b'R' | 0x81 => match (self.pop()?, self.pop().map(|id| &self.objects[id])?) {
                (arguments, Object::Name(Name::OrderedDict)) => {
                    Object::Dict(self.take_pairs(arguments).context(MALFORMED)?)
                }
                (arguments, &Object::Name(name)) => Object::Call { name, arguments, state: None },
                _ => bail!(MALFORMED),
            },
            // EMPTY_SET, FROZENSET
            0x8f | 0x91 => Object::Name((self.names)("builtins", "set")?),
            _ => bail!("{MALFORMED} of plain values and NumPy arrays (opcode {opcode:#04x})"),
        })
    }

    /// Python 2 gave an `OrderedDict` its entries as a list of pairs. That list is emptied, so that
    /// naming it again and again costs no memory.
    fn take_pairs(&mut self, arguments: Id) -> Option<Vec<Id>> {
        let Object::Sequence(arguments) = &self.objects[arguments] else { return None };
        let Some(&list) = arguments.first() else { return Some(Vec::new()) };
        let Object::Sequence(pairs) = &mut self.objects[list] else { return None };
        let pair = |id: Id, objects: &[Object]| match &objects[id] {
            Object::Sequence(pair) => <[Id; 2]>::try_from(&pair[..]).ok(),
            _ => None,
        };
        let pairs = std::mem::take(pairs).into_iter().map(|id| pair(id, &self.objects));
        Some(pairs.collect::<Option<Vec<_>>>()?.concat())
    }

    fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..count).context("it is truncated")
    }

    /// A count or a key, of so many bytes.
    fn number(&mut self, size: usize) -> Result<usize> {
        let number = little_endian(self.take(size)?, false);
        number.and_then(|number| number.try_into().ok()).context(MALFORMED)
    }

    /// Bytes that follow their count.
    fn counted(&mut self, size_of_count: usize) -> Result<&'a [u8]> {
        let count = self.number(size_of_count)?;
        self.take(count)
    }

    fn line(&mut self) -> Result<&'a [u8]> {
        let length = memchr::memchr(b'\n', self.rest).unwrap_or(self.rest.len());
        Ok(&self.take(length + 1)?[..length])
    }

    fn decimal(&mut self) -> Result<usize> {
        text(self.line()?)?.parse().ok().context(MALFORMED)
    }

    fn top(&mut self) -> Result<&mut Object<'a>> {
        Ok(&mut self.objects[*self.stack.last().context(MALFORMED)?])
    }

    fn pop(&mut self) -> Result<Id> {
        self.stack.pop().context(MALFORMED)
    }

    fn pop_last(&mut self, count: usize) -> Result<Vec<Id>> {
        Ok(self.stack.split_off(self.stack.len().checked_sub(count).context(MALFORMED)?))
    }

    fn pop_marked(&mut self) -> Result<Vec<Id>> {
        let count = self.marks.pop().and_then(|height| self.stack.len().checked_sub(height));
        self.pop_last(count.context(MALFORMED)?)
    }
}

fn text(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).ok().context(MALFORMED)
}

fn hexadecimal(rest: &mut &[u8], digits: usize) -> Option<u32> {
    u32::from_str_radix(str::from_utf8(rest.split_off(..digits)?).ok()?, 16).ok()
}

/// The bytes that Python 2's `repr` wrote.
fn unquote(line: &[u8]) -> Option<Vec<u8>> {
    let ([b'\'', inside @ .., b'\''] | [b'"', inside @ .., b'"']) = line else { return None };
    let (mut rest, mut bytes) = (inside, Vec::new());
    while let Some(&byte) = rest.split_off_first() {
        bytes.push(match byte {
            b'\\' => match *rest.split_off_first()? {
                b'x' => hexadecimal(&mut rest, 2)? as u8,
                b'n' => b'\n',
                b'r' => b'\r',
                b't' => b'\t',
                itself @ (b'\\' | b'\'' | b'"') => itself,
                _ => return None,
            },
            _ => byte,
        });
    }
    Some(bytes)
}

/// Text in Python's `raw-unicode-escape`: Latin-1, but for `\u` and `\U`.
fn unescape(mut rest: &[u8]) -> Option<String> {
    let mut text = String::new();
    while let Some(&byte) = rest.split_off_first() {
        text.push(match (byte, rest) {
            (b'\\', [escape @ (b'u' | b'U'), digits @ ..]) => {
                rest = digits;
                let code = hexadecimal(&mut rest, if *escape == b'u' { 4 } else { 8 })?;
                char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER)
            }
            _ => char::from(byte),
        });
    }
    Some(text)
}
