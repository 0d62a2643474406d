/* Brings a volume that is not open to the size that the config now asks for, and keeps its records.
 *
 * No record moves: the pool gains or loses segments at its end. If the directory must change, a new
 * one is written beside it and then takes its place in one step. So after a crash at any moment the
 * volume is whole, in its old shape or its new one. */
#pragma once

#include "proxy/store/label.h"

/* Updates `label`, and logs what it does. Without room to grow, the volume keeps its shape. Returns
 * NULL, or why the volume must start empty. Blocks for as long as copying the directory takes. */
MUST_USE const char *volume_resize(device *disk, volume_label *label, volume_sizing sizing);
