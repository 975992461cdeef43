"""A small FMU for model exchange, of FMI 2 or 3, built with the system's C compiler.

level' = (inflow (1 + sin(t) / 4) - valve sqrt(level)) / area, and pressure = 9.81 level. As in exported FMUs, the
parameters count only when it is initialised, and after an error it answers nothing until it is reset.
"""

import re
import subprocess
import zipfile
from pathlib import Path

import fmpy

SOURCE = """
#include <math.h>
#include <stdlib.h>
enum { LEVEL, RATE, INFLOW, PRESSURE, VALVE, AREA, TIME };
typedef struct { double v[7], valve, area; int running, failed; } Tank;
int fmi#Reset(Tank *c) { *c = (Tank){{1, 0, 0.2, 0, 0.3, 2, 0}}; return 0; }
void *INSTANTIATE(void) { Tank *c = malloc(sizeof *c); fmi#Reset(c); return c; }
int fmi#ExitInitializationMode(Tank *c) { c->valve = c->v[VALVE]; c->area = c->v[AREA]; c->running = 1; return 0; }
static int update(Tank *c) {
    c->failed |= c->v[LEVEL] < 0;
    c->v[RATE] = (c->v[INFLOW] * (1 + sin(c->v[TIME]) / 4) - c->valve * sqrt(fmin(c->v[LEVEL], BRIM))) / c->area;
    c->v[PRESSURE] = 9.81 * c->v[LEVEL];
    return c->failed ? 3 : 0;
}
int fmi#SetREAL(Tank *c, unsigned *r, size_t n, double *v) {
    for (size_t i = 0; i < n; i++) { if (c->running && r[i] != INFLOW) return 3; c->v[r[i]] = v[i]; }
    return 0;
}
int fmi#GetREAL(Tank *c, unsigned *r, size_t n, double *v) {
    int status = update(c);
    for (size_t i = 0; i < n; i++) v[i] = c->v[r[i]];
    return status;
}
int fmi#SetTime(Tank *c, double t) { c->v[TIME] = t; return 0; }
int fmi#SetContinuousStates(Tank *c, double *x) { c->v[LEVEL] = *x; return 0; }
int fmi#GetContinuousStates(Tank *c, double *x) { *x = c->v[LEVEL]; return 0; }
int fmi#GetNominalsOfContinuousStates(Tank *c, double *x) { *x = 1; return 0; }
int DERIVATIVES(Tank *c, double *dx) { int status = update(c); *dx = c->v[RATE]; return status; }
"""
WORDS = {
    2: {"INSTANTIATE": "fmi2Instantiate", "DERIVATIVES": "fmi2GetDerivatives", "REAL": "Real"},
    3: {
        "INSTANTIATE": "fmi3InstantiateModelExchange",
        "DERIVATIVES": "fmi3GetContinuousStateDerivatives",
        "REAL": "Float64",
    },
}
TIME_EVENT = "int fmi2NewDiscreteStates(Tank *c, int *info) { info[4] = 1; return 0; }"
PARAMETER = 'causality="parameter" variability="fixed"'
VARIABLES = [
    ("level", 'initial="exact"', 'start="1" unit="m"'),
    ("der(level)", "", 'derivative="{level}"'),
    ("inflow", 'causality="input"', 'start="0.2"'),
    ("pressure", 'causality="output"', ""),
    ("valve", PARAMETER, 'start="0.3"'),
    ("area", PARAMETER, 'start="2"'),
    ("time", 'causality="independent"', ""),
]
DESCRIPTIONS = {
    2: """<fmiModelDescription fmiVersion="2.0" modelName="tank" guid="tank" numberOfEventIndicators="0">
        <ModelExchange modelIdentifier="tank"/><ModelVariables>{}</ModelVariables><ModelStructure>
        <Outputs><Unknown index="4"/></Outputs><Derivatives><Unknown index="2"/></Derivatives>
        </ModelStructure></fmiModelDescription>""",
    3: """<fmiModelDescription fmiVersion="3.0" modelName="tank" instantiationToken="tank">
        <ModelExchange modelIdentifier="tank"/><ModelVariables>{}</ModelVariables><ModelStructure>
        <Output valueReference="3"/><ContinuousStateDerivative valueReference="1"/>
        </ModelStructure></fmiModelDescription>""",
}
ENTRIES = {
    2: '<ScalarVariable name="{}" valueReference="{}" {}><Real {}/></ScalarVariable>',
    3: '<Float64 name="{}" valueReference="{}" {} {}/>',
}


def build(path, version=2, *, brim=100.0, more_source="", edit=("", "")):
    """Write the FMU to `path`. `edit` replaces a text in its description."""
    source = SOURCE.replace("#include", "@include").replace("#", str(version)).replace("@", "#") + more_source
    for word, name in (WORDS[version] | {"BRIM": repr(brim)}).items():
        source = source.replace(word, name)
    # FMPy wants every function of the standard to be there.
    header = Path(fmpy.__file__).with_name("c-code") / f"fmi{version}FunctionTypes.h"
    wanted = set(re.findall(r"(fmi\w+)TYPE", header.read_text(encoding="utf-8")))
    source += "".join(f"\nint {name}(void) {{ return 0; }}" for name in wanted - set(re.findall(r"fmi\w+", source)))
    library = path.with_suffix(fmpy.sharedLibraryExtension)
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", library, "-lm"], input=source, text=True, check=True)
    entries = (ENTRIES[version].format(name, i, *rest) for i, (name, *rest) in enumerate(VARIABLES))
    description = DESCRIPTIONS[version].format("".join(entries).format(level=1 if version == 2 else 0))
    folder = fmpy.platform if version == 2 else fmpy.platform_tuple
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", description.replace(*edit))
        archive.write(library, f"binaries/{folder}/tank{fmpy.sharedLibraryExtension}")
    return path
