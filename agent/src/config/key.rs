//! What a key is made of, and the macro that [`keys`](super::keys) is written in.

use anyhow::Result;

/// A key that is read as a `T`. One without a default is an `Option`.
pub(crate) struct Key<T> {
    pub(super) info: &'static KeyInfo,
    pub(super) read: fn(Option<&str>) -> Result<T>,
}

impl<T> Key<T> {
    pub(crate) fn name(&self) -> &'static str {
        self.info.name
    }
}

/// A key without its Rust type.
pub(super) struct KeyInfo {
    /// `<name>` in it stands for any name.
    pub(super) name: &'static str,
    pub(super) syntax: &'static str,
    pub(super) default: Option<&'static str>,
    pub(super) meaning: &'static str,
    pub(super) check: fn(&str) -> Result<()>,
}

/// A way to write a value.
pub(super) struct Syntax<T>(pub(super) &'static str, pub(super) fn(&str) -> Result<T>);

impl KeyInfo {
    pub(super) fn matches(&self, key: &str) -> bool {
        match self.name.split_once("<name>") {
            Some((before, after)) => {
                key.strip_prefix(before).and_then(|rest| rest.strip_suffix(after)).is_some_and(|name| !name.is_empty())
            }
            None => self.name == key,
        }
    }
}

/// Declares sections of keys: `CONSTANT: Type = "name", SYNTAX or "default", "meaning";`.
macro_rules! keys {
    ($($title:literal { $($constant:ident: $type:ty = $name:literal, $syntax:ident $(or $default:literal)?, $meaning:literal;)* })*) => {
        $($(
            #[doc = $meaning]
            pub(crate) const $constant: Key<$type> = Key {
                info: &KeyInfo {
                    name: $name,
                    syntax: $syntax.0,
                    default: keys!(@default $($default)?),
                    meaning: $meaning,
                    check: |text| ($syntax.1)(text).map(drop),
                },
                read: keys!(@read $syntax $($default)?),
            };
        )*)*

        pub(super) const SECTIONS: &[(&str, &[&KeyInfo])] = &[$(($title, &[$($constant.info),*])),*];
    };
    (@default) => { None };
    (@default $default:literal) => { Some($default) };
    (@read $syntax:ident) => { |text| text.map($syntax.1).transpose() };
    (@read $syntax:ident $default:literal) => { |text| ($syntax.1)(text.unwrap_or($default)) };
}

pub(super) use keys;
