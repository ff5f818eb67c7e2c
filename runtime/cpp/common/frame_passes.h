#pragma once

#include "shared/frame_passes.h"
