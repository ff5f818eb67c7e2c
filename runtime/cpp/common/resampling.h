#pragma once

#include "shared/resampling.h"
