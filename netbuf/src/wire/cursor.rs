use super::WireError;

/// Reads big-endian fields from the front of a slice, and reports running out instead of panicking.
pub(crate) struct Cursor<'a> {
    rest: &'a [u8],
    /// Names the whole in errors.
    what: &'static str,
}

impl<'a> Cursor<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8], what: &'static str) -> Self {
        Self { rest: bytes, what }
    }

    #[inline]
    pub(crate) fn rest(&self) -> &'a [u8] {
        self.rest
    }

    #[inline]
    pub(crate) fn take(&mut self, count: usize) -> Result<&'a [u8], WireError> {
        self.rest.split_off(..count).ok_or_else(|| WireError::truncated(self.what))
    }

    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N], WireError> {
        let (first, rest) = self.rest.split_first_chunk().ok_or_else(|| WireError::truncated(self.what))?;
        self.rest = rest;
        Ok(*first)
    }

    #[inline]
    pub(crate) fn u8(&mut self) -> Result<u8, WireError> {
        self.array().map(u8::from_be_bytes)
    }

    pub(crate) fn u16(&mut self) -> Result<u16, WireError> {
        self.array().map(u16::from_be_bytes)
    }

    #[inline]
    pub(crate) fn i32(&mut self) -> Result<i32, WireError> {
        self.array().map(i32::from_be_bytes)
    }

    #[inline]
    pub(crate) fn i64(&mut self) -> Result<i64, WireError> {
        self.array().map(i64::from_be_bytes)
    }

    #[inline]
    pub(crate) fn bool(&mut self, field: &'static str) -> Result<bool, WireError> {
        match self.u8()? {
            0 => Ok(false),
            1 => Ok(true),
            other => Err(WireError::field(field, other)),
        }
    }

    /// An `i32` that must not be negative.
    #[inline]
    pub(crate) fn count(&mut self, field: &'static str) -> Result<u32, WireError> {
        let value = self.i32()?;
        u32::try_from(value).map_err(|_| WireError::field(field, value))
    }

    /// An `i32` that must be above zero.
    #[inline]
    pub(crate) fn positive(&mut self, field: &'static str) -> Result<u32, WireError> {
        match self.count(field)? {
            0 => Err(WireError::field(field, 0)),
            value => Ok(value),
        }
    }

    /// An `i64` that must not be negative.
    pub(crate) fn long_count(&mut self, field: &'static str) -> Result<u64, WireError> {
        let value = self.i64()?;
        u64::try_from(value).map_err(|_| WireError::field(field, value))
    }
}
