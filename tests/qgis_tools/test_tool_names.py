from qgis.core import QgsApplication
from released_names import assert_as_released


def is_needed(parameter):
    return parameter.defaultValue() is None and not parameter.flags() & parameter.Flag.FlagOptional


def tool_lines():
    for tool in QgsApplication.processingRegistry().providerById("tomosar").algorithms():
        parameters = tool.parameterDefinitions()
        needed = sorted(each.name() for each in parameters if is_needed(each))
        yield f"{tool.id()} needs ({', '.join(needed)})"
        for each in parameters:
            yield f"{tool.id()} takes {each.name()}: {each.type()}"
            for number, option in enumerate(each.options() if each.type() == "enum" else ()):
                yield f"{tool.id()} takes {each.name()} = {number}: {option}"
        yield from (f"{tool.id()} gives {each.name()}" for each in tool.outputDefinitions())


def test_the_tools_keep_their_ids_parameters_and_results():
    assert_as_released("tools.txt", list(tool_lines()))
