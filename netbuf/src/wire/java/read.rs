//! Walks a Java object stream to its end, keeping only the class, message and cause of each object.
//!
//! Nothing is instantiated. Memory and time are linear in the stream's length.

use std::rc::Rc;

use super::*;
use crate::wire::{Cursor, WireError};

/// Bounds the recursion. Each cause of a throwable takes one level.
const MAX_NESTING: usize = 64;
/// The most classes, from an object's own up to `Object`.
const MAX_ANCESTORS: usize = 32;
const WHAT: &str = "Java exception";

/// An object seen as a throwable; one of another kind has neither message nor cause.
pub(in crate::wire) struct Throwable {
    pub(in crate::wire) class: Rc<str>,
    pub(in crate::wire) message: Option<Rc<str>>,
    pub(in crate::wire) cause: Option<Rc<Throwable>>,
    /// The length of the chain of causes, which is cut at [`MAX_NESTING`] because dropping it recurses.
    causes: usize,
}

#[derive(Clone)]
enum Value {
    Null,
    Text(Rc<str>),
    Class(Rc<ClassDescription>),
    Object(Rc<Throwable>),
    /// Of no interest, or still being read: a throwable without a cause names itself as its cause.
    Other,
}

struct ClassDescription {
    name: Rc<str>,
    flags: u8,
    /// Type codes and names.
    fields: Vec<(u8, String)>,
    parent: Option<Rc<ClassDescription>>,
    ancestors: usize,
}

/// Reads only the class of a stream's first object.
pub(in crate::wire) fn read_class_name(stream: &[u8]) -> Result<String, WireError> {
    let fields = &mut Cursor::new(stream, WHAT);
    expect_start(fields)?;
    match fields.array()? {
        [TC_OBJECT, TC_CLASSDESC] => read_utf(fields),
        [code, _] => Err(unexpected(code)),
    }
}

/// Reads a stream's first object, and returns it with the bytes after it.
pub(in crate::wire) fn read_throwable(stream: &[u8]) -> Result<(Rc<Throwable>, &[u8]), WireError> {
    let mut reader = Reader { input: Cursor::new(stream, WHAT), handles: Vec::new(), nesting: 0 };
    expect_start(&mut reader.input)?;
    match reader.value()? {
        Value::Object(throwable) => Ok((throwable, reader.input.rest())),
        _ => Err(WireError::truncated(WHAT)),
    }
}

fn expect_start(fields: &mut Cursor<'_>) -> Result<(), WireError> {
    match fields.array()? {
        STREAM_START => Ok(()),
        other => Err(WireError::field("Java stream header", u32::from_be_bytes(other))),
    }
}

fn unexpected(code: u8) -> WireError {
    WireError::field("Java type code", code)
}

/// The width of a primitive type, or `None` for an object or an array.
fn primitive_bytes(code: u8) -> Option<usize> {
    match code {
        b'B' | b'Z' => Some(1),
        b'C' | b'S' => Some(2),
        b'F' | b'I' => Some(4),
        b'D' | b'J' => Some(8),
        _ => None,
    }
}

struct Reader<'a> {
    input: Cursor<'a>,
    /// Everything that a later part of the stream may refer back to, in order of appearance.
    handles: Vec<Value>,
    nesting: usize,
}

impl Reader<'_> {
    fn value(&mut self) -> Result<Value, WireError> {
        self.nesting += 1;
        WireError::check_limit("nesting of a Java exception", self.nesting, MAX_NESTING)?;
        let value = match self.input.u8()? {
            TC_NULL => Value::Null,
            TC_REFERENCE => {
                let handle = self.input.count("Java handle")?;
                let known = self.handles.get(handle.wrapping_sub(FIRST_HANDLE) as usize);
                known.cloned().ok_or(WireError::field("Java handle", handle))?
            }
            TC_STRING => {
                let length = self.input.u16()?;
                self.text(length.into())?
            }
            TC_LONGSTRING => {
                let length = self.input.long_count("Java string length")?;
                self.text(usize::try_from(length).unwrap_or(usize::MAX))?
            }
            TC_CLASSDESC => self.with_handle(Self::class_description)?,
            TC_OBJECT => {
                let class = self.class()?;
                self.with_handle(|reader| reader.object(&class))?
            }
            TC_ARRAY => {
                let class = self.class()?;
                self.with_handle(|reader| reader.array(&class))?
            }
            TC_ENUM => {
                self.class()?;
                self.with_handle(Self::value)?
            }
            TC_CLASS => {
                self.class()?;
                self.with_handle(|_| Ok(Value::Other))?
            }
            other => return Err(unexpected(other)),
        };
        self.nesting -= 1;
        Ok(value)
    }

    /// A value gets its handle before the values inside it get theirs.
    fn with_handle(&mut self, read: impl FnOnce(&mut Self) -> Result<Value, WireError>) -> Result<Value, WireError> {
        let handle = self.handles.len();
        self.handles.push(Value::Other);
        let value = read(self)?;
        self.handles[handle] = value.clone();
        Ok(value)
    }

    fn text(&mut self, length: usize) -> Result<Value, WireError> {
        self.with_handle(|reader| Ok(Value::Text(utf::decode(reader.input.take(length)?).into())))
    }

    fn class(&mut self) -> Result<Rc<ClassDescription>, WireError> {
        self.optional_class()?.ok_or(unexpected(TC_NULL))
    }

    fn optional_class(&mut self) -> Result<Option<Rc<ClassDescription>>, WireError> {
        let code = self.input.rest().first().copied().unwrap_or_default();
        match self.value()? {
            Value::Class(class) => Ok(Some(class)),
            Value::Null => Ok(None),
            _ => Err(unexpected(code)),
        }
    }

    fn class_description(&mut self) -> Result<Value, WireError> {
        let name = read_utf(&mut self.input)?.into();
        let _serial_version = self.input.i64()?;
        let flags = self.input.u8()?;
        let mut fields = Vec::new();
        for _ in 0..self.input.u16()? {
            let code = self.input.u8()?;
            fields.push((code, read_utf(&mut self.input)?));
            if primitive_bytes(code).is_none() {
                let _type_name = self.value()?;
            }
        }
        self.skip_annotations()?;
        let parent = self.optional_class()?;
        let ancestors = parent.as_ref().map_or(0, |parent| parent.ancestors + 1);
        WireError::check_limit("Java class hierarchy", ancestors, MAX_ANCESTORS)?;
        Ok(Value::Class(Rc::new(ClassDescription { name, flags, fields, parent, ancestors })))
    }

    fn object(&mut self, class: &ClassDescription) -> Result<Value, WireError> {
        let mut object = Throwable { class: class.name.clone(), message: None, cause: None, causes: 0 };
        let lineage: Vec<_> = std::iter::successors(Some(class), |class| class.parent.as_deref()).collect();
        for class in lineage.into_iter().rev() {
            for (code, name) in &class.fields {
                match (self.field(*code)?, name.as_str()) {
                    (Value::Text(message), "detailMessage") => object.message = Some(message),
                    (Value::Object(cause), "cause") if cause.causes < MAX_NESTING => {
                        object.causes = cause.causes + 1;
                        object.cause = Some(cause);
                    }
                    _ => {}
                }
            }
            if class.flags & (SC_WRITE_METHOD | SC_BLOCK_DATA) != 0 {
                self.skip_annotations()?;
            }
        }
        Ok(Value::Object(Rc::new(object)))
    }

    fn field(&mut self, code: u8) -> Result<Value, WireError> {
        match primitive_bytes(code) {
            Some(width) => self.input.take(width).map(|_| Value::Other),
            None => self.value(),
        }
    }

    fn array(&mut self, class: &ClassDescription) -> Result<Value, WireError> {
        // The class of a `byte[]` is named `[B`.
        let code = class.name.as_bytes().get(1).copied().unwrap_or_default();
        for _ in 0..self.input.count("Java array length")? {
            self.field(code)?;
        }
        Ok(Value::Other)
    }

    /// Skips what a class's own `writeObject` added.
    fn skip_annotations(&mut self) -> Result<(), WireError> {
        loop {
            if !matches!(self.input.rest(), [TC_ENDBLOCKDATA | TC_BLOCKDATA | TC_BLOCKDATALONG, ..]) {
                self.value()?;
                continue;
            }
            let length = match self.input.u8()? {
                TC_BLOCKDATA => self.input.u8()?.into(),
                TC_BLOCKDATALONG => self.input.count("Java block length")?,
                _ => return Ok(()),
            };
            self.input.take(length as usize)?;
        }
    }
}
