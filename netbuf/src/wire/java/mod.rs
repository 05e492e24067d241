//! As much of Java's serialization formats as the protocol uses.

mod read;
mod utf;
mod write;

pub(super) use read::{Throwable, read_class_name, read_throwable};
pub(super) use utf::{put_utf, read_utf};
pub(super) use write::{Class, THROWABLE, put_throwable};

// From the "Terminal Symbols and Constants" of the Java Object Serialization Specification.
const STREAM_START: [u8; 4] = [0xAC, 0xED, 0, 5];
const TC_NULL: u8 = 0x70;
const TC_REFERENCE: u8 = 0x71;
const TC_CLASSDESC: u8 = 0x72;
const TC_OBJECT: u8 = 0x73;
const TC_STRING: u8 = 0x74;
const TC_ARRAY: u8 = 0x75;
const TC_CLASS: u8 = 0x76;
const TC_BLOCKDATA: u8 = 0x77;
const TC_ENDBLOCKDATA: u8 = 0x78;
const TC_BLOCKDATALONG: u8 = 0x7A;
const TC_LONGSTRING: u8 = 0x7C;
const TC_ENUM: u8 = 0x7E;
const FIRST_HANDLE: u32 = 0x7E_0000;
const SC_WRITE_METHOD: u8 = 0x01;
const SC_SERIALIZABLE: u8 = 0x02;
const SC_BLOCK_DATA: u8 = 0x08;
