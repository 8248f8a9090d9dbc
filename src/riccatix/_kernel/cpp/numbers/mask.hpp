// Defines `Mask`: one truth value for each member of a SIMD group.
#pragma once

#include "word.hpp"

namespace riccatix {
namespace {

#if RX_ACROSS && RX_VECTOR_BYTES == 64

using MaskBits = __mmask8;

struct Mask {
  MaskBits bits;
};

RX_INLINE Mask is_less(Word a, Word b) { return {_mm512_cmp_pd_mask(a, b, _CMP_LT_OQ)}; }
RX_INLINE Mask is_at_most(Word a, Word b) { return {_mm512_cmp_pd_mask(a, b, _CMP_LE_OQ)}; }
RX_INLINE Mask is_equal(Word a, Word b) { return {_mm512_cmp_pd_mask(a, b, _CMP_EQ_OQ)}; }
RX_INLINE Mask operator!(Mask a) { return {MaskBits(~a.bits)}; }
RX_INLINE Word blend(Mask mask, Word chosen, Word otherwise) {
  return _mm512_mask_blend_pd(mask.bits, otherwise, chosen);
}
RX_INLINE unsigned as_bits(Mask mask) { return mask.bits; }

#elif RX_ACROSS == 2

using MaskBits = WordBits;

struct Mask {
  MaskBits bits;
};

RX_INLINE Mask is_less(Word a, Word b) { return {{a.first < b.first, a.second < b.second}}; }
RX_INLINE Mask is_at_most(Word a, Word b) { return {{a.first <= b.first, a.second <= b.second}}; }
RX_INLINE Mask is_equal(Word a, Word b) { return {{a.first == b.first, a.second == b.second}}; }
RX_INLINE Mask operator!(Mask a) { return {{~a.bits.first, ~a.bits.second}}; }

RX_INLINE Word blend(Mask mask, Word chosen, Word otherwise) {
  return {_mm256_blendv_pd(otherwise.first, chosen.first, Vector(mask.bits.first)),
          _mm256_blendv_pd(otherwise.second, chosen.second, Vector(mask.bits.second))};
}

RX_INLINE unsigned as_bits(Mask mask) {
  return _mm256_movemask_pd(Vector(mask.bits.first)) | _mm256_movemask_pd(Vector(mask.bits.second))
                                                           << kVectorWidth;
}

#else

#if RX_ACROSS
using MaskBits = VectorBits;
#else
using MaskBits = bool;
#endif

struct Mask {
  MaskBits bits;
};

#if RX_ACROSS && RX_VECTOR_BYTES == 16 && defined(__SSE2__)
// With SSE2 alone, GCC 12 can crash on masks that it knows to be comparisons.
RX_INLINE Mask is_less(Word a, Word b) { return {MaskBits(_mm_cmplt_pd(a, b))}; }
RX_INLINE Mask is_at_most(Word a, Word b) { return {MaskBits(_mm_cmple_pd(a, b))}; }
RX_INLINE Mask is_equal(Word a, Word b) { return {MaskBits(_mm_cmpeq_pd(a, b))}; }
#else
RX_INLINE Mask is_less(Word a, Word b) { return {MaskBits(a < b)}; }
RX_INLINE Mask is_at_most(Word a, Word b) { return {MaskBits(a <= b)}; }
RX_INLINE Mask is_equal(Word a, Word b) { return {MaskBits(a == b)}; }
#endif

#if !RX_ACROSS
RX_INLINE Mask operator!(Mask a) { return {!a.bits}; }
RX_INLINE Word blend(Mask mask, Word chosen, Word otherwise) {
  return mask.bits ? chosen : otherwise;
}
RX_INLINE unsigned as_bits(Mask mask) { return mask.bits; }
#elif RX_VECTOR_BYTES == 32
RX_INLINE Mask operator!(Mask a) { return {~a.bits}; }
RX_INLINE Word blend(Mask mask, Word chosen, Word otherwise) {
  return _mm256_blendv_pd(otherwise, chosen, reinterpret<Word>(mask.bits));
}
RX_INLINE unsigned as_bits(Mask mask) { return _mm256_movemask_pd(reinterpret<Word>(mask.bits)); }
#else
RX_INLINE Mask operator!(Mask a) { return {~a.bits}; }
RX_INLINE Word blend(Mask mask, Word chosen, Word otherwise) {
  return Word((MaskBits(chosen) & mask.bits) | (MaskBits(otherwise) & ~mask.bits));
}
RX_INLINE unsigned as_bits(Mask mask) { return (mask.bits[0] & 1) | (mask.bits[1] & 2); }
#endif

#endif

RX_INLINE Mask operator&(Mask a, Mask b) { return {MaskBits(a.bits & b.bits)}; }
RX_INLINE Mask operator|(Mask a, Mask b) { return {MaskBits(a.bits | b.bits)}; }
RX_INLINE void operator&=(Mask& a, Mask b) { a = a & b; }
RX_INLINE void operator|=(Mask& a, Mask b) { a = a | b; }

RX_INLINE Mask nowhere() { return {MaskBits{}}; }
RX_INLINE Mask everywhere() { return !nowhere(); }
RX_INLINE Mask everywhere_if(bool condition) { return condition ? everywhere() : nowhere(); }

RX_INLINE bool any(Mask mask) { return as_bits(mask) != 0; }
RX_INLINE bool holds(Mask mask, int member) { return (as_bits(mask) >> member & 1) != 0; }

}  // namespace
}  // namespace riccatix
