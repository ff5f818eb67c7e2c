// Refuses a stream that memory cannot hold, rather than let the process be killed.
//
// Note [Counting memory]
// A stream has buffers of its own, and each running step needs working memory, which ONNX Runtime
// keeps in a pool for the next. A stream is admitted if there is room for its buffers and for one
// step. More steps run at once only while there are cores and free memory for them, and otherwise
// wait their turn. The system counts memory only once it is written, so until then it is promised,
// and taken off what the system says is free.
#pragma once

#include <condition_variable>
#include <cstdint>
#include <memory>

namespace mtu {

// The bytes that a stream needs.
struct Needs {
  int64_t own, working;  // for its buffers, and for one running step
  int64_t slack;         // for its thread's scratch and its results, which come and go unseen
};

// Each of ONNX Runtime's pools has one budget.
class MemoryBudget {
 public:
  explicit MemoryBudget(int most_steps) : most_steps_(most_steps) {}
  // It must run after the pool has ended, since it hands the freed memory back to the system.
  ~MemoryBudget();

 private:
  friend class MemoryShare;

  const int most_steps_;
  int64_t reserved_ = 0, written_ = 0;  // for the first of the steps that run at once
  bool reserve_in_use_ = false;
  int running_ = 0;
  uint64_t arrived_ = 0, started_ = 0;
  std::condition_variable changed_;
};

// A stream's part of a budget.
class MemoryShare {
 public:
  // Refuses a stream that does not fit. The frames' size serves only that message.
  MemoryShare(std::shared_ptr<MemoryBudget> budget, Needs needs, int width, int height);
  MemoryShare(const MemoryShare&) = delete;
  MemoryShare& operator=(const MemoryShare&) = delete;
  ~MemoryShare();

  // Says that the stream has written its own buffers, so that the system now counts them.
  void settle();
  void begin_step();
  // After a step that fails, destroy the share instead.
  void end_step();

 private:
  void leave_step();

  const std::shared_ptr<MemoryBudget> budget_;
  const int64_t working_, slack_;
  int64_t unwritten_;
  enum { kIdle, kInReserve, kBesideIt } step_ = kIdle;
};

// Whether a pool that has served such a stream should end with its last one. That costs the next
// stream a few hundredths of a second, to load the model again.
inline bool is_worth_freeing(Needs needs) { return needs.working > 16'000'000; }

}  // namespace mtu
