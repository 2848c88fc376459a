//! The few lines of Python that run an exported file.

use serde_json::json;

use super::onnx::{Port, Side};
use crate::data::calendar::Part;
use crate::data::{Column, Form, Input};

/// More columns than this are not listed.
const MAX_LISTED: usize = 20;

/// Python reads JSON's strings alike.
fn string(text: &str) -> String {
    json!(text).to_string()
}

/// They run as they are, on a made-up sample.
pub(super) fn python(path: &str, trained_on: &Input, [inputs, outputs]: &[Vec<Port>; 2]) -> String {
    let (mut imports, input) = ("", &inputs[0]);
    let names = Vec::from_iter(outputs.iter().map(|port| port.name.trim_end_matches('_')));
    let names = names.join(", ");
    let is_text = matches!(trained_on.form, Form::Text);
    let shown = if is_text { "bytes(next_byte[0, -1:])" } else { &names };
    let feed = match &trained_on.form {
        Form::Csv { columns, .. } if columns.len() <= MAX_LISTED => {
            let line = |(port, column): (&Port, &Column)| {
                let (name, holds) = (string(&port.name), port.holds.replace(char::is_control, " "));
                let cell = example(column, trained_on.tokens.is_some());
                format!("    {name}: np.array([{cell}]),  # {holds}\n")
            };
            format!("inputs = {{\n{}}}", String::from_iter(inputs.iter().zip(columns).map(line)))
        }
        Form::Csv { .. } => format!(
            "# Each of the {} columns, under its name. An empty cell is NaN or \"\".\n\
             cell = {{\"tensor(double)\": 0.0, \"tensor(string)\": \"\"}}\n\
             inputs = {{column.name: np.array([cell[column.type]]) for column in session.get_inputs()}}",
            inputs.len()
        ),
        Form::Images { deep: true, .. } => {
            imports = "from PIL import Image\n";
            "image = Image.new(\"I;16\", (640, 480))  # or Image.open(\"scan.png\")\n\
             assert image.mode.startswith(\"I;16\"), \"this scale is that of 16-bit grey\"\n\
             inputs = {\"image\": np.float32(image)[None, :, :, None] / 65535}"
                .into()
        }
        Form::Images { .. } => {
            imports = "from PIL import Image, ImageOps\n";
            "image = Image.new(\"RGB\", (640, 480))  # or Image.open(\"photo.jpg\")\n\
             assert image.mode[0] not in \"IF\", \"Pillow would clip pixels of over 8 bits\"\n\
             inputs = {\"image\": np.asarray(ImageOps.exif_transpose(image).convert(\"RGBA\"))[None]}"
                .into()
        }
        Form::Text => {
            format!("inputs = {{\"bytes\": np.array([list(b\"T\")], np.uint8)}}  # {}", input.holds)
        }
        Form::Arrays { .. } | Form::Libsvm { .. } => {
            let side = |side: &Side| if let Side::Fixed(size) = side { *size } else { 1 };
            let shape = Vec::from_iter(input.shape.iter().map(side));
            let dtype = json!(input.dtype);
            format!("inputs = {{\"x\": np.zeros({shape:?}, {dtype})}}  # {}", input.holds)
        }
    };
    format!(
        "import numpy as np\nimport onnxruntime\n{imports}\n\
         session = onnxruntime.InferenceSession({})\n{feed}\n\
         [{names}] = session.run(None, inputs)\nprint({shown})\n",
        string(path)
    )
}

fn example(column: &Column, is_token: bool) -> String {
    // Short, and with a point, so that NumPy makes it a float.
    let float = |value: f64| format!("{:?}", format!("{value:.2e}").parse().unwrap_or(value));
    match column {
        Column::Number { fill, .. } => float(if is_token { 0.0 } else { *fill }),
        Column::Time { parts, origin, .. } if parts.contains(&Part::Time) => {
            format!("{:.1}", origin.round())
        }
        Column::Time { origin, .. } => float(*origin),
        Column::Categorical { categories, .. } => {
            string(categories.iter().find(|name| !name.is_empty()).map_or("", |name| name))
        }
        Column::Text { .. } => string(""),
    }
}
