// Moved. Nothing new should include this.
#pragma once

#include "common/frames/host_frames.h"
