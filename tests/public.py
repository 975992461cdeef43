"""Every public name, as the manual writes it."""

import inspect

import jaxfdd as fdd

PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in (("", fdd), ("plants.", fdd.plants), ("plots.", fdd.plots))
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
