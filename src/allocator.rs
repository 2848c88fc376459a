//! The system's allocator, except that running out of memory is a plain error and not an abort.
//! It is the binary's, since a library must leave the choice of allocator to its user.

use std::alloc::{GlobalAlloc, Layout, System};

const MESSAGE: &str = "error: out of memory. Use a smaller model, less data or a larger machine\n";

pub struct ExitWhenFull;

fn checked(memory: *mut u8) -> *mut u8 {
    if memory.is_null() {
        // SAFETY: the pointer and length are those of a static string. Neither call allocates,
        // and `_exit` runs no destructor that could.
        unsafe {
            libc::write(2, MESSAGE.as_ptr().cast(), MESSAGE.len() as _);
            libc::_exit(1);
        }
    }
    memory
}

// SAFETY: every call goes to `System` unchanged, under the contract that our caller upholds.
unsafe impl GlobalAlloc for ExitWhenFull {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        checked(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        checked(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        checked(unsafe { System.realloc(memory, layout, size) })
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        unsafe { System.dealloc(memory, layout) }
    }
}
