//! Writes the shortest object stream that Java reads as a throwable with a message.

use bytes::BufMut;

use super::*;

/// A serializable Java class. Java refuses a stream whose version differs from that of its own class.
pub(in crate::wire) struct Class {
    pub(in crate::wire) name: &'static str,
    pub(in crate::wire) serial_version: u64,
}

pub(in crate::wire) const THROWABLE: Class =
    Class { name: "java.lang.Throwable", serial_version: 0xD5C6_3527_3977_B8CB };

/// Appends an object of `class`, which is `Throwable` or extends it.
///
/// Java gives default values to the fields, and to the classes in between, that a stream leaves out.
pub(in crate::wire) fn put_throwable(out: &mut impl BufMut, class: &Class, message: &str) {
    out.put_slice(&STREAM_START);
    out.put_u8(TC_OBJECT);
    if class.name != THROWABLE.name {
        put_class_start(out, class, SC_SERIALIZABLE, 0);
        out.put_u8(TC_ENDBLOCKDATA);
    }
    put_class_start(out, &THROWABLE, SC_SERIALIZABLE | SC_WRITE_METHOD, 1);
    out.put_u8(b'L');
    put_utf(out, "detailMessage");
    out.put_u8(TC_STRING);
    put_utf(out, "Ljava/lang/String;");
    out.put_slice(&[TC_ENDBLOCKDATA, TC_NULL]);

    out.put_u8(TC_STRING);
    put_utf(out, message);
    out.put_u8(TC_ENDBLOCKDATA);
}

fn put_class_start(out: &mut impl BufMut, class: &Class, flags: u8, fields: u16) {
    out.put_u8(TC_CLASSDESC);
    put_utf(out, class.name);
    out.put_u64(class.serial_version);
    out.put_u8(flags);
    out.put_u16(fields);
}
