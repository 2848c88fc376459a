//! Declaring a section's keys.

/// Declares a struct of spec keys, each as `name: Type = default, "range";`. Without a default it
/// has its type's, and the range, if any, is one of [`number`](super::number)'s. A key's doc
/// comment is what `train list` and the schema say of it.
macro_rules! options {
    ($(#[$meta:meta])* $vis:vis struct $name:ident {$(
        $(#[$key_meta:meta])*
        $key_vis:vis $key:ident: $type:ty $(= $default:expr)? $(, $range:literal)?;
    )*}) => {
        #[derive(Clone, serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
        #[serde(default)]
        $(#[$meta])*
        $vis struct $name {$(
            $(#[$key_meta])* $(#[serde(deserialize_with = $range)])? $key_vis $key: $type,
        )*}

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: options!(@or $($default)?),)* }
            }
        }
    };
    (@or) => { Default::default() };
    (@or $default:expr) => { $default };
}
pub(crate) use options;
