// The kernels that a table can name.
#pragma once
#include "davidson.h"
#include "eigh.h"
#include "products.h"
#include "vectors.h"

template <class V>
DEVICE void perform(Index kernel, const Work<V>& work) {
    if (kernel == PRODUCTS) products(work);
    if (kernel == COPY) copy(work);
    if (kernel == NORMALISE) normalise(work);
    if (kernel == EIGH) eigh(work);
    if (kernel == DAVIDSON) davidson(work);
    if (kernel == SELECT) select(work);
}
