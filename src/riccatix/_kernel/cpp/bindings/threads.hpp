// The threads of one call. They end with the call, so there is no pool that a fork could break.
#pragma once

namespace riccatix {

// The calling thread and its helpers, `size` in all. A helper starts when it is first needed, and
// ends with the team.
class Team {
 public:
  explicit Team(int size) : size_(size) {}
  Team(const Team&) = delete;
  Team& operator=(const Team&) = delete;
  ~Team();

  int size() const { return size_; }

  // Calls work(piece) for each piece from count - 1 down to 0, and waits until all are done.
  template <class Work>
  void share_out(int count, const Work& work) {
    const auto call = [](const void* context, int i) { (*static_cast<const Work*>(context))(i); };
    share_out(count, call, &work);
  }

 private:
  using Call = void (*)(const void* context, int piece);
  class Helpers;

  void share_out(int count, Call call, const void* context);

  int size_;
  Helpers* helpers_ = nullptr;
};

}  // namespace riccatix
