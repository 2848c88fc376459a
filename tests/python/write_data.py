"""Writes .npz files and image folders as users' tools do, and prints the rows' statistics as JSON."""

import json
import zipfile
from pathlib import Path

import numpy as np
from PIL import Image

random = np.random.default_rng(0)


def write_arrays() -> dict[str, list[float]]:
    x = random.integers(0, 200, (300, 4)).astype(float)
    y = (x[:, 0] > x[:, 1]).astype(int)
    np.savez("plain.npz", x=x, y=y)
    np.savez("positional.npz", x, y)
    np.savez_compressed("compressed.npz", X=x.astype("f4"), labels=y.astype(bool))
    np.savez("fortran.npz", x=np.asfortranarray(x), y=y[:, None].astype("f2"))
    np.savez("big_endian.npz", x=x.astype(">f8"), y=y.astype(">i4"))
    np.savez("unsigned.npz", x=x.astype("u2"), y=np.eye(2)[y])
    np.savez("text.npz", x=x.astype("u1"), y=np.array(["0", "1"])[y])
    np.savez("wide.npz", x=(x * 300).astype("u2"), y=y)
    np.savez("named.npz", a=x, b=x @ [1.0, -2.0, 0.5, 0.25] + 1000)
    np.save("new.npy", np.array([[190, 10, 5, 5], [10, 190, 5, 5]]))

    images = random.integers(0, 100, (200, 6, 7, 3), dtype="u1")
    labels = random.integers(0, 3, 200)
    images[np.arange(200), :, :, labels] += 100
    for name, pixels in [("last", images), ("first", images.transpose(0, 3, 1, 2) / 255)]:
        parts = {"x_train": pixels[:150], "x_test": pixels[150:]}
        np.savez(f"{name}.npz", **parts, y_train=labels[:150], y_test=labels[150:])

    np.savez("objects.npz", x=x.astype(object), y=y)
    np.savez("short.npz", x=x, y=y[1:])
    np.savez("nan.npz", x=np.where(np.arange(300)[:, None] == 17, np.nan, x), y=y)
    np.savez("complex.npz", x=x * 1j, y=y)
    Path("cut.npz").write_bytes(Path("plain.npz").read_bytes()[:999])
    with zipfile.ZipFile("plain.npz") as whole, zipfile.ZipFile("lying.npz", "w") as lying:
        lying.writestr("x.npy", whole.read("x.npy").replace(b"(300, 4)", b"(9999,9)"))
        lying.writestr("y.npy", whole.read("y.npy"))
    return {"mean": x.mean(0).tolist(), "deviation": x.std(0).tolist()}


def write_images() -> None:
    """Each class is bright in one half, whatever the size, mode or orientation."""
    forms = ["RGB.png", "L.png", "P.png", "RGBA.png", "LA.png", "1.png", "I;16.png"]
    forms += ["RGB.jpg", "L.JPEG", "CMYK.jpg", "turned.jpg", "clear.png"]
    for name, is_top in [("top", True), ("=bottom ü", False)]:
        folder = Path("images", name)
        (folder / "more").mkdir(parents=True)
        for index, form in enumerate(forms * 3):
            height, width = random.integers(10, 40, 2) * 2
            pixels = random.integers(0, 30, (height, width), dtype="u1")
            pixels[slice(height // 2) if is_top else slice(height // 2, None)] = 255
            image, exif, mode = Image.fromarray(pixels), Image.Exif(), form.split(".")[0]
            if mode == "turned":
                image, exif[0x0112] = image.rotate(180), 3
            elif mode == "clear":
                cover = np.where(pixels == 255, 0, 255).astype("u1")
                image = Image.fromarray(np.dstack([pixels % 255, cover]))
            elif mode == "I;16":
                image = Image.fromarray(pixels.astype("u2") * 257)
            else:
                image = image.convert(mode)
            image.save(folder / ("more" if index % 5 == 0 else "") / f"{index}_{form}", exif=exif)
    for stray in ["README.txt", "top/Thumbs.db", "top/._1_L.png"]:
        Path("images", stray).write_text("not an image")
    Path("images/empty").mkdir()


write_images()
print(json.dumps(write_arrays()))
