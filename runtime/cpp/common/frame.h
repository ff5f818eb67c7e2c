#pragma once

#include "shared/frame.h"
