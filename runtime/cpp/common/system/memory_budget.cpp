#include "memory_budget.h"

#include <unistd.h>

#include <algorithm>
#include <cstdio>

#include "errors.h"
#include "machine.h"

#ifdef __GLIBC__
#include <malloc.h>
#endif

namespace mtu {
namespace {

// The caller holds process_mutex(). A forked child keeps none of its parent's promises.
int64_t& promised() {
  static int64_t bytes = 0;
  static pid_t process = getpid();
  if (process != getpid()) process = getpid(), bytes = 0;
  return bytes;
}

int64_t room() {
  const auto free = free_memory();
  return free ? std::max<int64_t>(*free - promised(), 0) : INT64_MAX;
}

std::string bytes_text(int64_t bytes) {
  char text[32];
  const bool large = bytes >= 1e9;
  std::snprintf(text, sizeof text, large ? "%.1f GB" : "%.0f MB", bytes / (large ? 1e9 : 1e6));
  return text;
}

}  // namespace

MemoryBudget::~MemoryBudget() {
#ifdef __GLIBC__
  if (is_worth_freeing({0, reserved_, 0})) malloc_trim(0);
#endif
  const std::lock_guard lock(process_mutex());
  promised() -= reserved_ - written_;
}

MemoryShare::MemoryShare(std::shared_ptr<MemoryBudget> budget, Needs needs, int width, int height)
    : budget_(std::move(budget)),
      working_(needs.working),
      slack_(needs.slack),
      unwritten_(needs.own) {
  const std::lock_guard lock(process_mutex());
  const int64_t growth = std::max<int64_t>(working_ - budget_->reserved_, 0);
  const int64_t needed = needs.own + slack_ + growth, free = room();
  if (needed > free) {
    throw Error(MTU_OUT_OF_MEMORY,
                size_text(width, height) + " frames need about " + bytes_text(needed) +
                    " of memory, and " + bytes_text(free) +
                    " is free. Give a smaller scale, close other sessions, or free some memory.");
  }
  budget_->reserved_ += growth;
  promised() += needed;
}

MemoryShare::~MemoryShare() {
  const std::lock_guard lock(process_mutex());
  promised() -= unwritten_ + slack_;
  leave_step();
}

void MemoryShare::settle() {
  const std::lock_guard lock(process_mutex());
  promised() -= unwritten_;
  unwritten_ = 0;
}

void MemoryShare::begin_step() {
  MemoryBudget& budget = *budget_;
  std::unique_lock lock(process_mutex());
  const uint64_t turn = budget.arrived_++;
  budget.changed_.wait(lock, [&] {
    if (turn != budget.started_) return false;
    return !budget.reserve_in_use_ || (budget.running_ < budget.most_steps_ && working_ <= room());
  });
  step_ = budget.reserve_in_use_ ? kBesideIt : kInReserve;
  if (step_ == kBesideIt) promised() += working_;
  budget.reserve_in_use_ = true;
  ++budget.running_, ++budget.started_;
  budget.changed_.notify_all();
}

void MemoryShare::end_step() {
  const std::lock_guard lock(process_mutex());
  const int64_t growth = std::max<int64_t>(working_ - budget_->written_, 0);
  budget_->written_ += growth;
  promised() -= growth;
  leave_step();
}

void MemoryShare::leave_step() {
  if (step_ == kIdle) return;
  if (step_ == kInReserve) budget_->reserve_in_use_ = false;
  if (step_ == kBesideIt) promised() -= working_;
  step_ = kIdle;
  --budget_->running_;
  budget_->changed_.notify_all();
}

}  // namespace mtu
